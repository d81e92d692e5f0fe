"""A problem as an `Estimand`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import (
    AS_TYPED,
    SEVERAL,
    Data,
    Estimand,
    PreparedEstimand,
    shaped_like,
)
from mimc_dist.estimand.settings import REDUCTIONS, Settings
from mimc_dist.estimator.functions.sampled import Residual
from mimc_dist.estimator.samples.knots import KNOTS, Knots
from mimc_dist.estimator.samples.moments import padded_sum
from mimc_dist.estimator.samples.request import UNNAMED, QuantityRequest
from mimc_dist.estimator.schedules.a_priori import TheoreticalRates
from mimc_dist.formula.calculus import by_multiplier, expanded
from mimc_dist.formula.tree import ONE
from mimc_dist.problem.linear_part import summed
from mimc_dist.problem.lint import lint_notes
from mimc_dist.problem.questions import check_derivatives
from mimc_dist.problem.schema import ProblemTable, as_data
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.model import field_values
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.normal_form import Field, is_steady
from mimc_dist.spde.scheme.field_transforms import GridTransforms
from mimc_dist.spde.steppers import STEPPERS
from mimc_dist.spde.tuning.blow_up_restart import fallback, restart_notes
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.quadrature_errors import quadrature_errors
from mimc_dist.spde.tuning.questions import Questions, retuning_notes
from mimc_dist.spde.tuning.regularity import Regularity, regularity
from mimc_dist.spde.tuning.tune import tune

#: The fractions of the work budget, and of the time budget, that tuning may take.
_TUNING_SHARE, _TUNING_SHARE_OF_TIME = 0.1, 0.5
#: The seconds that tuning gets on any budget, which are enough to see that an equation blows up.
_LEAST_TUNING_SECONDS = 3.0
#: A smaller kappa or nu counts as zero, since they are only estimated from finitely many modes.
_LEAST_EXPONENT = 0.01


@dataclass
class ProblemEstimand(Estimand):
    """The adapter that tunes a problem's equation, and presents it as an `Estimand`."""

    statement: ProblemTable
    equation: Equation
    #: The request of each quantity, sampled or derived.
    asked: dict[str, QuantityRequest]
    name: str = "problem"
    text: str = ""
    overrides: Data | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)
    #: For derivatives: the keys as they were typed, and the equation at other parameter values.
    as_typed: Data | None = None
    with_parameters: Callable[[Mapping[str, float]], Equation] | None = None

    def __post_init__(self) -> None:
        self.directions = 1 + self.equation.basis.has_space
        only = self.equation.quantities.get(UNNAMED)
        self.outputs = only.entries(0) if only and not (only.is_field or only.psi) else None
        if only and self.outputs and only.request.is_quantile:
            self.outputs //= KNOTS
        self._moved_by = cache(self._moved)

    def _moved(self, *moves: tuple[str, float]) -> Equation:
        if not (moves and self.with_parameters):
            return self.equation
        values = self.statement.parameters or {}
        return self.with_parameters({name: values[name] + move for name, move in moves})

    def questions(self, settings: Settings) -> Questions:
        """The equation at any values of its parameters, with the run's tolerances."""

        def moved(moves: Mapping[str, float]) -> Equation:
            equation = self._moved_by(*moves.items())
            own = equation.quantities.items()
            served = {name: replace(q, request=settings.serving(q.request)) for name, q in own}
            return replace(equation, quantities=served)

        names = filter(None, (each.derivative for each in self.asked.values()))
        return Questions(moved, {name: (self.statement.parameters or {})[name] for name in names})

    @property
    def has_forcing_beside_cancelled_terms(self) -> bool:
        pairs = zip(self.equation.fields, self.equation.normal_form.fields, strict=True)
        drifts = (each.drift.tree for each, terms in pairs if each.drift and terms.forcing)
        return not all(is_steady(by_multiplier(expanded(drift))[ONE]) for drift in drifts)

    def label(self) -> Data:
        problem = as_data(self.statement, defaults=True)
        problem |= {AS_TYPED: self.as_typed} if self.as_typed else {}
        kind = SEVERAL if self.statement.quantities else self.statement.quantity.kind
        return {"name": self.name, "quantity": kind, "problem": problem}

    def requests(self) -> dict[str, QuantityRequest]:
        return self.asked

    def check(self, settings: Settings) -> None:
        check_derivatives(self.questions(settings))
        if settings.order not in (None, *(orders := {each.order for each in STEPPERS.values()})):
            known = ", ".join(map(str, sorted(orders)))
            raise InputError(f"order: no stepper has order {settings.order}. Use one of: {known}.")
        if settings.schedule != "adaptive" and not self.equation.is_the_papers:
            raise InputError(
                "schedule: the paper's theorems do not cover pointwise noise, derivatives, "
                "systems, waves, time, random parameters or negative eigenvalues, so its schedules "
                "have no sample counts for this problem. Use the adaptive schedule."
            )
        only = self.equation.quantities.get(UNNAMED)
        if settings.schedule != "adaptive" and not (only and only.is_the_papers):
            raise InputError(
                "schedule: the paper's schedules are for the mean of one [quantity], with no "
                "maximum, list of times, window or derivative. Use the adaptive schedule."
            )
        if settings.schedule == "reduced" and not (only and only.is_linear):
            raise InputError("schedule: reduced holds for linear quantities only. Use a-priori.")
        if settings.schedule != "adaptive" and self.theory(settings) is None:
            raise InputError(
                "schedule: this problem is outside the theory, which needs kappa > 0 and "
                "eigenvalues that grow. Use the adaptive schedule, or give kappa and nu."
            )

    def _regularity(self, settings: Settings, equation: Equation) -> Regularity:
        found = regularity(equation)
        return found._replace(kappa=settings.kappa or found.kappa, nu=settings.nu or found.nu)

    def theory(self, settings: Settings) -> TheoreticalRates | None:
        quantities = self.equation.quantities.values()
        if not (self.equation.is_the_papers and all(each.is_the_papers for each in quantities)):
            return None
        kappa, nu, _ = self._regularity(settings, self.equation)
        rates = (settings.weak_rates[0], settings.weak_rates[1]) if settings.weak_rates else None
        return TheoreticalRates(kappa, nu, rates) if min(kappa, nu) >= _LEAST_EXPONENT else None

    def tune(self, settings: Settings, *, is_for_rates: bool = False) -> Data:
        steps, modes = self.statement.hierarchy.steps, self.statement.hierarchy.modes
        budget = _TUNING_SHARE * (settings.max_work or math.inf)
        ways = {key: getattr(settings, key) for key in ("control_variate", *REDUCTIONS)}
        keeps_the_papers = is_for_rates or settings.schedule != "adaptive"
        ways |= {"order": settings.order, "for_speed": not keeps_the_papers}
        seconds = _TUNING_SHARE_OF_TIME * (settings.max_time or math.inf)
        seconds = max(seconds, _LEAST_TUNING_SECONDS)
        tuner = partial(tune, steps=steps, modes=modes, budget=budget, seconds=seconds, **ways)
        return self.questions(settings).tuned(tuner, budget, seconds).stored()

    def prepare(self, settings: Settings, tuning: Data | None) -> PreparedEstimand:
        tuned = Tuning.restore(tuning or {})
        questions, onward = self.questions(settings), fallback(self.equation, tuned)
        equation, ensemble = questions.solved(tuned)
        notes = [*(restart_notes(tuned) or tuned.notes), *retuning_notes(tuned)]
        facts: Data = {
            "hierarchy": {"steps": tuned.steps, "modes": tuned.modes},
            "control_variate": tuned.slope,
            "stepper": tuned.stepper,
            "reductions": tuned.reductions,
            "warnings": list(tuned.warnings),
            "notes": [*lint_notes(self.statement), *notes],
            "horizon": tuned.horizon,
        }
        if self.statement.equation:
            stated = tuned.applied_to(self.equation)
            facts["linear_part"] = {each.name: _linear_text(each, stated) for each in stated.fields}
        is_sketched = any(each.needs_sketch for each in self.asked.values())
        smoothness = self._regularity(settings, equation)
        levels = ResolutionLevels(
            equation, tuned, smoothness, ensemble=ensemble, is_sketched=is_sketched
        )
        pictures = {
            name: partial(field_values.picture, own.basis, own.lifting, each)
            for name, each in self.asked.items()
            if isinstance(own := each.transforms, GridTransforms)
        }

        def retuned(residual: Residual) -> Data | None:
            found = questions.retuned(tuned, residual.cause, residual.name, residual.estimate)
            return found.stored() if found else None

        unseen, again = list(quadrature_errors(equation)), onward.stored() if onward else None
        prepared = PreparedEstimand(levels.hierarchy(), tuned.work, facts, pictures, again, unseen)
        knots = {name: Knots.restore(each).places for name, each in tuned.knots.items()}
        return replace(prepared, knots=knots, retuned=retuned)

    def distance(self, estimate: Floats, truth: Floats) -> float:
        quantity = self.equation.quantities[UNNAMED]
        if quantity.is_field and truth.size % quantity.entries(1) == 0:
            axis = int(bool(quantity.request.times))
            truth = truth.reshape(*estimate.shape[:axis], -1, *estimate.shape[axis + 1 :])
            gap = padded_sum([estimate, -truth])
        else:
            gap = estimate - shaped_like(estimate, truth)
        return float(np.linalg.norm(gap) / quantity.request.averaging_of(gap.size))


def _linear_text(field: Field, equation: Equation) -> str:
    """What a field's steps solve exactly, and whether the rest is tamed."""
    text = summed([field.linear_text, field.couplings_text * equation.has_blocks])
    return (text or "none") + ", and the rest is tamed" * field.taming
