"""A problem as an `Estimand`."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.estimand import Data, Prepared, shaped_like
from mimc_dist.estimator.a_priori import Theory
from mimc_dist.problem.schema import Statement, as_data
from mimc_dist.settings import Settings
from mimc_dist.spde.levels import Levels
from mimc_dist.spde.model import field
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.features import quadrature_warnings
from mimc_dist.spde.tuning.regularity import Regularity, regularity
from mimc_dist.spde.tuning.tune import Tuning, tune

#: The share of a work budget that may go on choosing the hierarchy and the control variate.
_TUNING_SHARE = 0.1
#: A smaller kappa or nu is zero, as far as it can be read from a finite rank.
_LEAST_EXPONENT = 0.01


@dataclass
class StatedProblem:
    statement: Statement
    equation: Equation
    name: str = "problem"
    text: str = ""
    overrides: Data | None = None

    def __post_init__(self) -> None:
        self.directions, self.outputs = 2, self.equation.quantity.outputs

    def label(self) -> Data:
        problem = as_data(self.statement, defaults=True)
        return {"name": self.name, "quantity": self.statement.quantity.kind, "problem": problem}

    def check(self, settings: Settings) -> None:
        if settings.schedule != "adaptive" and not self.equation.is_the_papers:
            raise InputError(
                "schedule: the paper's theorems do not cover pointwise noise, derivatives, "
                "systems, time, random parameters or negative eigenvalues, so its schedules "
                "have no sample counts for this problem. Use the adaptive schedule."
            )
        if settings.schedule == "reduced" and not self.equation.quantity.is_linear:
            raise InputError("schedule: reduced holds for linear quantities only. Use a-priori.")
        if settings.schedule != "adaptive" and self.theory(settings) is None:
            raise InputError(
                "schedule: this problem is outside the theory, which needs kappa > 0 and "
                "eigenvalues that grow. Use the adaptive schedule, or give kappa and nu."
            )

    def _regularity(self, settings: Settings) -> Regularity:
        found = regularity(self.equation)
        return found._replace(kappa=settings.kappa or found.kappa, nu=settings.nu or found.nu)

    def theory(self, settings: Settings) -> Theory | None:
        if not self.equation.is_the_papers:
            return None
        kappa, nu, _ = self._regularity(settings)
        rates = (settings.weak_rates[0], settings.weak_rates[1]) if settings.weak_rates else None
        return Theory(kappa, nu, rates) if min(kappa, nu) >= _LEAST_EXPONENT else None

    def tune(self, settings: Settings) -> Data:
        steps, modes = self.statement.hierarchy.steps, self.statement.hierarchy.modes
        control, budget = settings.control_variate, _TUNING_SHARE * (settings.max_work or math.inf)
        return tune(self.equation, steps, modes, control_variate=control, budget=budget).stored()

    def prepare(self, settings: Settings, tuning: Data | None) -> Prepared:
        equation, tuned = self.equation, Tuning.restore(tuning or {})
        if equation.quantity.jumps and not tuned.sub_cells:
            equation = replace(equation, quantity=replace(equation.quantity, sub_cells=False))
        facts = {
            "hierarchy": {"steps": tuned.steps, "modes": tuned.modes},
            "control_variate": tuned.slope,
            "warnings": [*tuned.warnings, *quadrature_warnings(equation, settings.tol)],
        }
        levels = Levels(equation, tuned, self._regularity(settings))
        picture = partial(field.picture, equation.basis) if equation.quantity.is_field else None
        return Prepared(levels.hierarchy(), tuned.work, facts, picture)

    def distance(self, estimate: Floats, truth: Floats) -> float:
        if self.equation.quantity.is_field:
            size = max(estimate.size, truth.size)
            estimate, truth = (np.pad(v.ravel(), (0, size - v.size)) for v in (estimate, truth))
        return float(np.linalg.norm(estimate - shaped_like(estimate, truth)))
