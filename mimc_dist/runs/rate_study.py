"""`rates`: how fast the differences decay, over a grid of indices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mimc_dist.arrays import Index
from mimc_dist.errors import InputError
from mimc_dist.estimator.fixed import Fixed
from mimc_dist.estimator.lattice import Lattice, box
from mimc_dist.estimator.moments import Moments, sum_of_means
from mimc_dist.estimator.rate_fit import fit_two_planes
from mimc_dist.estimator.schedule import Measured, outlook_from
from mimc_dist.execution.checkpoint import check_identity
from mimc_dist.execution.folder import HEADER, MOMENTS, RESULT, Folder
from mimc_dist.execution.ledger import Ledger
from mimc_dist.execution.placement import Placement
from mimc_dist.hierarchies import Family, WithSolutions
from mimc_dist.monitor.snapshot import Snapshot
from mimc_dist.monitor.studies import rates_summary
from mimc_dist.runs.engine import announce, execute, open_ledger, versions
from mimc_dist.runs.estimating import Path
from mimc_dist.runs.header import read_tuning
from mimc_dist.runs.job import Job, base_sampler, theory_for, tuned
from mimc_dist.runs.session import open_session
from mimc_dist.runs.settings import Settings, chosen_seed, whole
from mimc_dist.runs.stored import reopen, stored_snapshot
from mimc_dist.runs.study import Study, conclude, study_folder
from mimc_dist.runs.subject import Subject, checked_subject, described, holds_code
from mimc_dist.sampler import Sampler
from mimc_dist.spde.sampler import Tuning

if TYPE_CHECKING:
    from distributed import Client

#: The telescoping check fails at this many standard errors.
_TELESCOPING_LIMIT = 4.0
#: With fewer samples the standard error is itself too uncertain for that check.
_TELESCOPING_SAMPLES = 16
#: Samples x steps x modes at the finest index that would take one core about ten years.
_MOST_WORK = 1e17
#: A study draws all of its samples, whatever their error.
_NO_TOLERANCE = 1e-40


class Rates(Study):
    """`indices`, `fit`, `theory` and `telescoping` are as in `mimc rates --json`."""

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__(data)
        self.indices, self.fit = data["indices"], data["fit"]
        self.theory, self.telescoping = data["theory"], data["telescoping"]

    def __repr__(self) -> str:
        return rates_summary(self._data)


def rates(
    problem: Subject,
    max_index: Sequence[int],
    samples: int,
    *,
    seed: int | None = None,
    control_variate: bool = False,
    out: Path | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: Path | None = None,
    cluster: Path | None = None,
    dashboard_address: str | None = None,
    progress: bool | None = None,
) -> Rates:
    """Draw `samples` differences at every index up to `max_index`, and fit their decay.

    Without the control variate, each index's `rms` is the paper's e_F. The other arguments are
    those of `estimate`.
    """
    subject = checked_subject(problem)
    directions = subject.directions if isinstance(subject, Sampler) else 2
    levels = np.array(max_index, dtype=object, ndmin=1)
    if levels.shape != (directions,):
        raise InputError(f"max_index: give {directions} levels, one for each direction.")
    corner = tuple(whole("max_index", level, 0, 40) for level in levels)
    samples = whole("samples", samples, 2, 2**62)
    settings = Settings(_NO_TOLERANCE, chosen_seed(seed), control_variate=control_variate)
    tuning = tuned(subject, settings)
    job = _grid_job(subject, settings, tuning, corner, samples)
    placement = Placement(workers, client, scheduler, cluster, dashboard_address)
    study = {"max_index": corner, "samples": samples, "seed": settings.seed}
    study["control_variate"] = settings.control_variate
    with study_folder(
        out, "rates", subject, study=study, tuning=tuning and asdict(tuning)
    ) as folder:
        return _carry_out(job, corner, folder, placement, progress)


def resume_rates(
    folder: Folder, subject: Subject, placement: Placement, progress: bool | None
) -> Rates:
    if folder.has(RESULT):
        with folder.reading(RESULT):
            return Rates(folder.read_json(RESULT) | {"folder": str(folder.path)})
    with folder.reading(HEADER):
        study = folder.header()["study"]
        settings = Settings(_NO_TOLERANCE, study["seed"], control_variate=study["control_variate"])
        corner = tuple(study["max_index"])
        job = _grid_job(subject, settings, read_tuning(folder), corner, study["samples"])
    return _carry_out(job, corner, folder, placement, progress)


def _grid_job(
    subject: Subject, settings: Settings, tuning: Tuning | None, corner: Index, samples: int
) -> Job:
    sampler = base_sampler(subject, settings, tuning)
    if not sampler.allows(corner):
        raise InputError(f"max_index: {corner} is finer than the solver allows. Lower it.")
    if tuning and (work := samples * sampler.cost(corner)) > _MOST_WORK:
        raise InputError(
            f"max_index and samples: index {corner} alone needs {work:.1e} samples x steps x "
            "modes, which would take many years. Lower them."
        )
    indices = list(box(corner))
    if isinstance(sampler, Family):  # The finest solution too, to check that the sum telescopes.
        sampler, indices = WithSolutions(sampler), [*((*i, 0) for i in indices), (*corner, 1)]
    whole_blocks = sampler._lattice()
    lattice = replace(whole_blocks, blocks=lambda i: replace(whole_blocks.blocks(i), most=samples))
    schedule = Fixed(lattice, dict.fromkeys(indices, samples), settings.tol, lambda _: None)
    return Job(subject, replace(settings, max_time=1e40), tuning, sampler, lattice, schedule)


def _carry_out(
    job: Job, corner: Index, folder: Folder | None, placement: Placement, progress: bool | None
) -> Rates:
    ledger, part, stored = open_ledger(job), folder and folder.part(0), None
    if folder:
        header = folder.header()
        ledger.identity = {key: header[key] for key in ("problem", "tuning", "study")}
    if part and part.has(MOMENTS):
        check_identity(part, ledger.identity)
        (job, ledger), stored = reopen(part, job), stored_snapshot(part)
    with open_session(placement, progress) as session:
        session.home, recheck = folder, holds_code(job.subject)
        earlier = announce(job.subject, job.settings, session, part, stored)
        earlier = replace(earlier, schedule="fixed")
        snapshot = execute(job, ledger, earlier, session, part, recheck=recheck)
    if snapshot.status == "interrupted":
        raise KeyboardInterrupt
    conclude(folder, data := _findings(job, corner, ledger, snapshot))
    return Rates(data)


def _findings(job: Job, corner: Index, ledger: Ledger, snapshot: Snapshot) -> dict[str, Any]:
    measured, sampler = ledger.everything(), base_sampler(job.subject, job.settings, job.tuning)
    solution = measured.pop((*corner, 1), None)
    measured = {index[: len(corner)]: moments for index, moments in measured.items()}
    lattice = sampler._lattice()
    rows = [_row(index, moments, sampler, lattice) for index, moments in measured.items()]
    rms = {tuple(row["index"]): row["rms"] for row in rows}
    planes = fit_two_planes(rms) if len(corner) == 2 else None
    for row in rows:
        row["bound"] = planes(row["index"]) if planes and min(row["index"]) else None
    outlook = outlook_from(
        measured, replace(lattice, weak_rates=None), 1e-9 * max(*rms.values(), 1e-40)
    )
    theory = theory_for(job.subject, job.settings)
    carried = "seed work seconds directions hierarchy control_variate folder warnings"
    return {
        "kind": "rates",
        **described(job.subject),
        **{key: getattr(snapshot, key) for key in carried.split()},
        "max_index": list(corner),
        "samples": measured[corner].count,
        "indices": rows,
        "fit": planes._asdict()
        if planes
        else dict.fromkeys(("beta1", "beta2", "beta3", "c1", "c2")),
        "theory": theory
        and {
            "kappa": theory.kappa,
            "nu": theory.nu,
            "beta1": theory.beta[0],
            "beta2": theory.beta[1],
            "beta3": 2 * theory.beta[1],
            "weak_rates": list(theory.alpha),
        },
        "weak_rates": outlook and _clear_weak_rates(outlook.weak_rates(), rows),
        "variance_rates": outlook and outlook.variances.rates,
        "telescoping": _telescoping(measured, solution, lattice) if solution else None,
        "versions": versions(),
    }


def _row(index: Index, moments: Moments, sampler: Sampler, lattice: Lattice) -> dict[str, Any]:
    size, excess = lattice.size(moments.mean), moments.variance / moments.count
    resolution = sampler._resolution(index)
    return {
        "index": list(index),
        "steps": resolution.get("steps"),
        "modes": resolution.get("modes"),
        "samples": moments.count,
        "rms": math.sqrt(max(size**2 + moments.variance - excess, 0.0)),
        "mean_norm": size,
        "weak": math.sqrt(max(size**2 - excess, 0.0)),
        "std_error": math.sqrt(excess),
        "variance": moments.variance,
        "kurtosis": moments.kurtosis,
    }


def _clear_weak_rates(fitted: list[float], rows: list[dict[str, Any]]) -> list[float | None]:
    """A rate is reported only where two means along its axis stand out from their noise."""
    clear = [row["index"] for row in rows if row["weak"] > 3 * row["std_error"]]
    return [
        rate
        if sum(0 < index[j] == sum(index) for index in clear) >= 2 and math.isfinite(rate)
        else None
        for j, rate in enumerate(fitted)
    ]


def _telescoping(measured: Measured, solution: Moments, lattice: Lattice) -> dict[str, Any] | None:
    """The sum of all the differences, against independent samples of the finest solution."""
    if solution.count < _TELESCOPING_SAMPLES:
        return None
    parts = list(measured.values())
    gap = lattice.size(sum_of_means(parts) - solution.mean)
    error = math.sqrt(sum(part.variance / part.count for part in [*parts, solution]))
    rounding = 1e-10 * sum(lattice.size(part.mean) for part in parts)
    return {"gap": gap, "std_error": error, "ok": gap <= _TELESCOPING_LIMIT * error + rounding}
