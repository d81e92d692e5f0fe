"""Takes snapshots of a run for those who watch, and saves it as it goes."""

import math
import time
from dataclasses import replace
from typing import Any, cast

from mimc_dist.estimator.schedule import Assessment, Row
from mimc_dist.execution.dispatcher import Dispatcher
from mimc_dist.runs.limits import Limits
from mimc_dist.runs.run import Run
from mimc_dist.runs.session import Session
from mimc_dist.store.checkpoint import save_ledger
from mimc_dist.store.folder import RESULT, Folder
from mimc_dist.store.snapshot import IndexRow, Moment, Snapshot

#: Seconds between snapshots and between saves, unless they take more than a small share of that.
_SHOW_EVERY, _SAVE_EVERY, _SHARE = 0.5, 2.0, 0.01
_PICTURE_EVERY, _MOST_HISTORY, _MOST_NOTES = 2.0, 400, 20


class Recorder:
    """`earlier` is the last snapshot before this process's part of the run."""

    def __init__(
        self, run: Run, earlier: Snapshot, limits: Limits, session: Session, folder: Folder | None
    ) -> None:
        self._run, self._limits, self._session, self._folder = run, limits, session, folder
        self._dispatcher: Dispatcher = limits.dispatcher
        self._base = replace(earlier, **_standing_facts(run))
        self._history = list(earlier.history)
        self._next_show = self._next_save = time.monotonic() + 0.1
        self._round, self._work = self._run.ledger.round, 0.0
        self._picture, self._next_picture = earlier.picture, 0.0

    def tick(self) -> None:
        """Called at every turn of the loop; it acts when the time has come."""
        now, round_ = time.monotonic(), self._run.ledger.round
        # A run that is over in a second should still have a history.
        is_milestone = round_ != self._round and self._run.ledger.work() > 2 * self._work
        self._round = round_
        if now < self._next_show and not is_milestone:
            return
        cpu = time.thread_time()
        snapshot, self._work = self._snapshot("running"), self._run.ledger.work()
        self._session.show(snapshot)
        shown = time.monotonic()
        self._next_show = shown + max(_SHOW_EVERY, min((time.thread_time() - cpu) / _SHARE, 5))
        if now >= self._next_save:
            self._save(snapshot)
            self._next_save = shown + max(_SAVE_EVERY, (time.monotonic() - shown) / (5 * _SHARE))

    def finish(self, status: str) -> Snapshot:
        snapshot = self._snapshot(status)
        self._save(snapshot)
        self._session.show(snapshot)
        return snapshot

    def _save(self, snapshot: Snapshot) -> None:
        if self._folder and not self._dispatcher.is_rechecking:  # It may be another problem.
            save_ledger(self._folder, self._run.ledger)
            self._folder.write_json(RESULT, snapshot.to_dict())

    def _snapshot(self, status: str) -> Snapshot:
        run, dispatcher, ledger = self._run, self._dispatcher, self._run.ledger
        measured, crew, pace = ledger.everything(), dispatcher.crew, dispatcher.pace.overall
        pilot_work = run.prepared.pilot_work
        is_open = status not in ("converged", "completed")
        projected = self._limits.projected_work() if is_open else ledger.work()
        snapshot = replace(
            self._base,
            status=status,
            work=_tidy(ledger.work() + pilot_work),
            pilot_work=pilot_work,
            projected_work=projected + pilot_work,
            seconds=self._base.seconds + time.monotonic() - self._limits.started,
            seconds_left=self._limits.seconds_left() if status == "running" else None,
            throughput=crew.slots / pace if pace else None,
            workers=crew.workers,
            activity=crew.note if status == "running" else "",
            notes=list(dict.fromkeys([*self._base.notes, *crew.troubles]))[-_MOST_NOTES:],
            upcoming=[
                (list(index[: len(self._base.directions)]), count)
                for index, count in ledger.plan.forecast.items()
                if index not in measured and is_open
            ],
            warnings=self._base.warnings + (self._limits.forecast_warnings() if is_open else []),
        )
        if assessment := run.schedule.assess(measured):
            snapshot = replace(snapshot, **self._findings(assessment, snapshot, is_open))
        return snapshot

    def _findings(
        self, assessment: Assessment, snapshot: Snapshot, is_open: bool
    ) -> dict[str, Any]:
        estimate = assessment.estimate
        errors = {key: getattr(assessment, key) for key in ("rmse", "bias", "std_error")}
        value = None if estimate.ndim else float(estimate)
        moment = {"seconds": snapshot.seconds, "work": snapshot.work, "estimate": value, **errors}
        self._remember(cast(Moment, moment | {"workers": snapshot.workers}))
        is_due = snapshot.status != "running" or time.monotonic() > self._next_picture
        if is_due and self._run.prepared.picture:
            self._picture = self._run.prepared.picture(estimate)
            self._next_picture = time.monotonic() + _PICTURE_EVERY
        return {
            "estimate": estimate.tolist(),
            **errors,
            "indices": [self._row(row, is_open) for row in assessment.rows if row.counted],
            "probes": [self._row(row, is_open) for row in assessment.rows if not row.counted],
            "weak_rates": [None if math.isnan(rate) else rate for rate in assessment.weak_rates],
            "variance_rates": assessment.variance_rates,
            "picture": self._picture,
            "history": list(self._history),
            "warnings": snapshot.warnings + assessment.warnings,
        }

    def _remember(self, moment: Moment) -> None:
        history = self._history
        if len(history) >= _MOST_HISTORY:  # drop the point that leaves the smallest gap, in ratio
            times = [point["seconds"] + 1.0 for point in history]
            del history[min(range(1, len(times) - 1), key=lambda j: times[j + 1] / times[j - 1])]
        history.append(moment)

    def _row(self, row: Row, is_open: bool) -> IndexRow:
        run, lattice, moments = self._run, self._run.ledger.lattice, row.moments
        resolution = run.hierarchy.resolution(row.index[: lattice.directions])
        planned = self._run.ledger.plan.forecast.get(row.index, 0) if is_open else 0
        return IndexRow(
            index=list(row.index[: len(self._base.directions)]),
            steps=resolution.get("steps"),
            modes=resolution.get("modes"),
            samples=moments.count,
            planned=max(planned, moments.count),
            cost=_tidy(lattice.cost(row.index)),
            mean_norm=lattice.size(moments.mean),
            mean_fitted=row.mean,
            variance=row.variance,
            sample_variance=moments.variance,
            kurtosis=moments.kurtosis,
        )


def _standing_facts(run: Run) -> dict[str, Any]:
    """The fields of a snapshot that are known once the run is made."""
    facts = {"directions": list(run.hierarchy.direction_names), **run.prepared.facts}
    if run.settings.schedule != "adaptive" and (theory := run.estimand.theory(run.settings)):
        stated = {"kappa": theory.kappa, "nu": theory.nu, "weak_rates": list(theory.alpha)}
        facts["theory"] = stated | {"cost_exponent": theory.cost_exponent(run.settings.method)}
    return facts


def _tidy(work: float) -> float:
    """A whole amount as an integer, and never a NumPy type."""
    return int(work) if float(work).is_integer() else float(work)
