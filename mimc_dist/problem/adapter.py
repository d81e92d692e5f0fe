"""A problem as an `Estimand`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import SEVERAL, Data, Estimand, PreparedEstimand, shaped_like
from mimc_dist.estimand.settings import REDUCTIONS, Settings
from mimc_dist.estimator.samples.moments import padded_sum
from mimc_dist.estimator.samples.request import UNNAMED, QuantityRequest
from mimc_dist.estimator.schedules.a_priori import TheoreticalRates
from mimc_dist.formula.calculus import by_multiplier, expanded
from mimc_dist.formula.tree import ONE
from mimc_dist.problem.linear_part import summed
from mimc_dist.problem.lint import lint_notes
from mimc_dist.problem.schema import ProblemTable, as_data
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.model import field_values
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.model.normal_form import Field, is_steady
from mimc_dist.spde.steppers import STEPPERS
from mimc_dist.spde.tuning.blow_up_restart import fallback, restart_notes
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.quadrature_errors import quadrature_errors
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
    name: str = "problem"
    text: str = ""
    overrides: Data | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.directions = 1 + self.equation.basis.has_space
        only = self.equation.quantities.get(UNNAMED)
        self.outputs = only.entries(0) if only and not (only.is_field or only.psi) else None

    @property
    def has_forcing_beside_cancelled_terms(self) -> bool:
        pairs = zip(self.equation.fields, self.equation.normal_form.fields, strict=True)
        drifts = (each.drift.tree for each, terms in pairs if each.drift and terms.forcing)
        return not all(is_steady(by_multiplier(expanded(drift))[ONE]) for drift in drifts)

    def label(self) -> Data:
        problem = as_data(self.statement, defaults=True)
        kind = SEVERAL if self.statement.quantities else self.statement.quantity.kind
        return {"name": self.name, "quantity": kind, "problem": problem}

    def requests(self) -> dict[str, QuantityRequest]:
        return {name: quantity.request for name, quantity in self.equation.quantities.items()}

    def check(self, settings: Settings) -> None:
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
                "maximum and no list of times. Use the adaptive schedule."
            )
        if settings.schedule == "reduced" and not (only and only.is_linear):
            raise InputError("schedule: reduced holds for linear quantities only. Use a-priori.")
        if settings.schedule != "adaptive" and self.theory(settings) is None:
            raise InputError(
                "schedule: this problem is outside the theory, which needs kappa > 0 and "
                "eigenvalues that grow. Use the adaptive schedule, or give kappa and nu."
            )

    def _regularity(self, settings: Settings) -> Regularity:
        found = regularity(self.equation)
        return found._replace(kappa=settings.kappa or found.kappa, nu=settings.nu or found.nu)

    def theory(self, settings: Settings) -> TheoreticalRates | None:
        quantities = self.equation.quantities.values()
        if not (self.equation.is_the_papers and all(each.is_the_papers for each in quantities)):
            return None
        kappa, nu, _ = self._regularity(settings)
        rates = (settings.weak_rates[0], settings.weak_rates[1]) if settings.weak_rates else None
        return TheoreticalRates(kappa, nu, rates) if min(kappa, nu) >= _LEAST_EXPONENT else None

    def tune(self, settings: Settings, *, is_for_rates: bool = False) -> Data:
        steps, modes = self.statement.hierarchy.steps, self.statement.hierarchy.modes
        budget = _TUNING_SHARE * (settings.max_work or math.inf)
        ways = {key: getattr(settings, key) for key in ("control_variate", *REDUCTIONS)}
        keeps_the_papers = is_for_rates or settings.schedule != "adaptive"
        ways |= {"order": settings.order, "for_speed": not keeps_the_papers}
        own = self.equation.quantities.items()
        quantities = {name: replace(q, request=settings.serving(q.request)) for name, q in own}
        served = replace(self.equation, quantities=quantities)
        seconds = _TUNING_SHARE_OF_TIME * (settings.max_time or math.inf)
        seconds = max(seconds, _LEAST_TUNING_SECONDS)
        return tune(served, steps, modes, budget=budget, seconds=seconds, **ways).stored()

    def prepare(self, settings: Settings, tuning: Data | None) -> PreparedEstimand:
        tuned = Tuning.restore(tuning or {})
        equation, onward = tuned.applied_to(self.equation), fallback(self.equation, tuned)
        facts: Data = {
            "hierarchy": {"steps": tuned.steps, "modes": tuned.modes},
            "control_variate": tuned.slope,
            "stepper": tuned.stepper,
            "reductions": tuned.reductions,
            "warnings": list(tuned.warnings),
            "notes": [*lint_notes(self.statement), *(restart_notes(tuned) or tuned.notes)],
        }
        if self.statement.equation:
            facts["linear_part"] = {
                each.name: _linear_text(each, equation) for each in equation.fields
            }
        levels = ResolutionLevels(equation, tuned, self._regularity(settings))
        pictures = {
            name: partial(field_values.picture, equation.basis_of(each), each.lifting, each.request)
            for name, each in equation.quantities.items()
            if each.is_field
        }
        unseen, again = list(quadrature_errors(equation)), onward.stored() if onward else None
        return PreparedEstimand(levels.hierarchy(), tuned.work, facts, pictures, again, unseen)

    def distance(self, estimate: Floats, truth: Floats) -> float:
        quantity = self.equation.quantities[UNNAMED]
        if quantity.is_field and truth.size % quantity.entries(1) == 0:
            axis = int(bool(quantity.request.times))
            truth = truth.reshape(*estimate.shape[:axis], -1, *estimate.shape[axis + 1 :])
            gap = padded_sum([estimate, -truth])
        else:
            gap = estimate - shaped_like(estimate, truth)
        return float(np.linalg.norm(gap) / quantity.request.averaging)


def _linear_text(field: Field, equation: Equation) -> str:
    """What a field's steps solve exactly, and whether the rest is tamed."""
    text = summed([field.linear_text, field.couplings_text * equation.has_blocks])
    return (text or "none") + ", and the rest is tamed" * field.taming
