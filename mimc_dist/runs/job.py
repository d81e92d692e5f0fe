"""A subject and settings, made into the sampler and the schedule that a run uses."""

import math
from dataclasses import dataclass
from typing import Any

from mimc_dist.errors import InputError
from mimc_dist.estimator import a_priori
from mimc_dist.estimator.a_priori import Theory
from mimc_dist.estimator.adaptive import Adaptive
from mimc_dist.estimator.fixed import Fixed
from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.schedule import Schedule
from mimc_dist.estimator.single_level import SingleLevel
from mimc_dist.hierarchies import Diagonal, Family, WithSolutions
from mimc_dist.problem.problem import Problem
from mimc_dist.runs.settings import Settings
from mimc_dist.runs.subject import Subject
from mimc_dist.sampler import Sampler
from mimc_dist.spde.projection import TYPICAL_U, project
from mimc_dist.spde.regularity import Regularity, regularity
from mimc_dist.spde.sampler import SpdeSampler, Tuning
from mimc_dist.spde.tuning import tune

#: The share of a work budget that may go on choosing the hierarchy and the control variate.
_TUNING_SHARE = 0.1


@dataclass(frozen=True)
class Job:
    subject: Subject
    settings: Settings
    tuning: Tuning | None
    sampler: Sampler
    lattice: Lattice
    schedule: Schedule

    @property
    def pilot_work(self) -> int:
        return self.tuning.work if self.tuning else 0

    @property
    def work_limit(self) -> float:
        """What is left of `max_work` for the estimator."""
        return (self.settings.max_work or math.inf) - self.pilot_work


def check_compatible(subject: Subject, settings: Settings) -> None:
    """Refuse settings that make no sense for this subject."""
    if isinstance(subject, Sampler):
        if settings.schedule != "adaptive" or settings.kappa or settings.nu:
            raise InputError(
                "schedule, kappa and nu: the a-priori schedules rest on the theory of the SPDE "
                "solver. Leave them out for a sampler of your own."
            )
        is_mlmc = settings.method == "mlmc" and subject.directions == 1
        if not (settings.method == "mimc" or is_mlmc or isinstance(subject, Family)):
            raise InputError(
                f"method: {settings.method} needs single solutions, and this sampler gives only "
                "mixed differences. Use mimc, or write it as a Solver."
            )
    elif settings.schedule != "adaptive":
        if settings.schedule == "reduced" and not subject._equation.quantity.is_linear:
            raise InputError("schedule: reduced holds for linear quantities only. Use a-priori.")
        if theory_for(subject, settings) is None:
            raise InputError(
                "schedule: this problem is outside the theory, which needs kappa > 0 and "
                "eigenvalues that grow. Use the adaptive schedule, or give kappa and nu."
            )


def _regularity(problem: Problem, settings: Settings) -> Regularity:
    found = regularity(problem._equation)
    return found._replace(kappa=settings.kappa or found.kappa, nu=settings.nu or found.nu)


def theory_for(subject: Subject, settings: Settings) -> Theory | None:
    if isinstance(subject, Sampler):
        return None
    kappa, nu, _ = _regularity(subject, settings)
    rates = (settings.weak_rates[0], settings.weak_rates[1]) if settings.weak_rates else None
    return Theory(kappa, nu, rates) if min(kappa, nu) >= 0.01 else None


def tuned(subject: Subject, settings: Settings) -> Tuning | None:
    if isinstance(subject, Sampler):
        return None
    given = subject._statement.hierarchy
    return tune(
        subject._equation,
        given.steps,
        given.modes,
        control_variate=settings.control_variate,
        budget=_TUNING_SHARE * (settings.max_work or math.inf),
    )


def base_sampler(subject: Subject, settings: Settings, tuning: Tuning | None) -> Sampler:
    if isinstance(subject, Sampler):
        return subject
    assert tuning is not None
    return SpdeSampler(subject._equation, tuning, _regularity(subject, settings))


def make_job(subject: Subject, settings: Settings, tuning: Tuning | None) -> Job:
    sampler = base_sampler(subject, settings, tuning)
    if settings.method != "mimc" and isinstance(sampler, Family):
        sampler = (
            Diagonal(sampler) if settings.method == "mlmc" else WithSolutions(Diagonal(sampler))
        )
    lattice = sampler._lattice()
    if not lattice.allows(lattice.base + (0,) * (lattice.directions - len(lattice.base))):
        raise InputError(
            f"Index {lattice.base} is beyond what can be computed, so the bias cannot be "
            "estimated. Allow a finer resolution, or start from a coarser one."
        )
    schedule: Schedule = (SingleLevel if settings.method == "mc" else Adaptive)(
        lattice, settings.tol
    )
    if settings.schedule != "adaptive":
        theory = theory_for(subject, settings)
        assert theory is not None
        schedule = Fixed(lattice, _counts(theory, settings, lattice), settings.tol, schedule.assess)
    return Job(subject, settings, tuning, sampler, lattice, schedule)


def _counts(theory: Theory, settings: Settings, lattice: Lattice) -> dict[tuple[int, ...], int]:
    """The paper's, and at least the few indices that it takes to measure the error."""
    tol, fewest_levels = settings.tol, lattice.base[0] + 2
    too_fine = InputError(
        f"tol: at {tol:g} the a-priori index set needs more steps or modes than the solver allows. "
        "Loosen the tolerance, give faster weak rates, or use the adaptive schedule."
    )
    if math.log2(1 / tol) > 64 * min(theory.alpha):
        raise too_fine
    if settings.method == "mimc":
        reduced = settings.schedule == "reduced"
        wanted = a_priori.mimc_counts(theory, tol, lattice.starting_set(), reduced=reduced)
    else:
        counts = a_priori.mlmc_counts if settings.method == "mlmc" else a_priori.mc_counts
        wanted = counts(theory, tol, fewest_levels)
    if not all(map(lattice.allows, wanted)):
        raise too_fine
    return {index: math.ceil(count) for index, count in wanted.items()}


def standing_facts(job: Job) -> dict[str, Any]:
    """The fields of a snapshot that are known once the job is made."""
    facts: dict[str, Any] = {"directions": list(job.sampler._direction_names()), "warnings": []}
    if isinstance(job.subject, Problem) and job.tuning:
        facts["hierarchy"] = {"steps": job.tuning.steps, "modes": job.tuning.modes}
        facts["control_variate"] = job.tuning.slope
        facts["warnings"] = [
            *job.tuning.warnings,
            *_quadrature_warnings(job.subject, job.settings.tol),
        ]
    if job.settings.schedule != "adaptive" and (theory := theory_for(job.subject, job.settings)):
        facts["theory"] = {
            "kappa": theory.kappa,
            "nu": theory.nu,
            "weak_rates": list(theory.alpha),
            "cost_exponent": theory.cost_exponent(job.settings.method),
        }
    return facts


def _quadrature_warnings(problem: Problem, tol: float) -> list[str]:
    """A jump in a given function leaves an error that no refinement sees."""
    warnings = []
    for formula in problem._equation.projected_formulas:
        try:
            error = project(
                formula, problem._equation.basis, TYPICAL_U if "u" in formula.names else 0.0
            ).error
        except InputError:
            continue
        if error > max(0.3 * tol, 1e-9):
            warnings.append(
                f"{formula.key} could be integrated only to about {error:.1e}, as happens where a "
                "function jumps. The error estimate leaves that out; smooth the jump to remove it."
            )
    return warnings
