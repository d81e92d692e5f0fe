"""The checks of stationary quantities, derivatives and quantiles, which need the whole equation."""

from collections.abc import Collection
from dataclasses import replace

from mimc_dist.common.errors import InputError
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.difference_steps import SHORT
from mimc_dist.spde.tuning.questions import Questions

#: The least gap between the times of a covariance, as a share of the final time.
_CLOSEST = 1e-4


def _key(name: str) -> str:
    return f"quantities.{name}" if name else "quantity"


def check_questions(equation: Equation, used: Collection[str]) -> None:
    """Refuse a question that the equation cannot answer. Its formulas have `used` some names."""
    for name, quantity in equation.quantities.items():
        alone, by = replace(equation, quantities={name: quantity}), quantity.request.derivative
        timed = [formula.key for formula in alone.of_the_solution() if "t" in formula.names]
        if quantity.is_stationary and timed:
            raise InputError(
                f'{_key(name)}.time: "stationary" needs an equation that does not depend on time, '
                f"and {timed[0]} has t. Ask for an average, as in time = {{ average = [5, 10] }}."
            )
        if quantity.request.is_quantile and not alone.is_random:
            raise InputError(
                f"{_key(name)}.statistic: nothing in the problem is random, so every quantile is "
                "the value itself. Remove statistic and levels."
            )
        if alone.closest_times < _CLOSEST * equation.final_time:
            raise InputError(
                f"{_key(name)}.time: a covariance needs a step between each two of its times, and "
                f"two are only {alone.closest_times:.3g} apart. Keep them {_CLOSEST:g} of "
                "final_time apart."
            )
        if by and by not in used:
            raise InputError(
                f"{_key(name)}.derivative: no formula uses {by}, so nothing depends on it. Use it "
                "in a formula, or name another parameter."
            )


def check_derivatives(questions: Questions) -> None:
    """Refuse a derivative if the problem cannot be solved, or compared, on both sides."""
    for by, value in questions.parameters.items():
        given, step = questions.moved({}), SHORT * (abs(value) or 1.0)
        own = {name: q for name, q in given.quantities.items() if q.request.derivative == by}
        for move in (step, -step):
            try:
                moved = questions.moved({by: move})
            except InputError as error:
                raise InputError(
                    f"{_key(next(iter(own)))}.derivative: it needs the problem on both sides of "
                    f"{by} = {value:g}, but at {value + move:g}, {error}"
                ) from None
            for name in (name for name, q in own.items() if q.form in ("field", "spectrum")):
                if moved.basis_of(moved.quantities[name]) != given.basis_of(own[name]):
                    raise InputError(
                        f"{_key(name)}.derivative: {by} moves the modes in which the result is "
                        'given. Use kind = "points".'
                    )
