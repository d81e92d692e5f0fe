"""The recorder, which takes snapshots of a run for its observers, and saves it periodically."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import FileInUse
from mimc_dist.estimand.protocol import Data
from mimc_dist.estimator.hierarchy_spec import AuditKey
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.estimator.samples.statistics import quantiles
from mimc_dist.estimator.schedule import IndexEstimate, Measured
from mimc_dist.estimator.schedules.one_quantity import QuantityEstimate
from mimc_dist.execution.tasks.dispatcher import Dispatcher
from mimc_dist.runs.limits import SPEED_NOTE, BudgetTracker
from mimc_dist.runs.run import Run
from mimc_dist.runs.session import ClusterSession
from mimc_dist.store.checkpoint import save_checkpoint
from mimc_dist.store.folder import RESULT, Folder
from mimc_dist.store.header import changed_call
from mimc_dist.store.snapshot import HistoryPoint, IndexRow, Snapshot

#: The least seconds between snapshots and saves; pauses grow to hold the overhead near `_SHARE`.
_SHOW_EVERY, _SAVE_EVERY, _SHARE = 0.5, 2.0, 0.01
#: The share of the time that snapshots may take, however costly each is; and that saves may.
_MOST_SHARE, _SAVE_SHARE = 0.1, 0.05
_PICTURE_EVERY, _MOST_HISTORY, _MOST_NOTES = 2.0, 400, 20
#: The probabilities at which a distribution function's quantiles are reported.
_CHANCES = (0.05, 0.25, 0.5, 0.75, 0.95)
#: An error that samples cannot show gets a warning above this fraction of the tolerance.
_NOTICEABLE = 0.3
_ERRORS = ("rmse", "bias", "std_error", "tol")


_Answers = dict[str, QuantityEstimate]


class Recorder:
    """The maker of one run's snapshots. `earlier` is the snapshot that the run continues from."""

    def __init__(
        self,
        run: Run,
        earlier: Snapshot,
        limits: BudgetTracker,
        session: ClusterSession,
        folder: Folder | None,
    ) -> None:
        self._run, self._limits, self._session, self._folder = run, limits, session, folder
        self._dispatcher: Dispatcher = limits.dispatcher
        base = replace(earlier, **_standing_facts(run))
        lasting = [note for note in earlier.notes if not note.startswith(SPEED_NOTE)]
        self._base, self._speed_note = replace(base, notes=[*lasting, *base.notes]), ""
        self._saved_work, self._next_checkpoint = run.store.work(), 0.0
        self._changed = changed_call(folder, run.estimand) if self._saved_work else []
        self._history = list(earlier.history)
        self._next_show = self._next_save = time.monotonic() + 0.1
        self._round, self._work = self._run.store.round, 0.0
        self._pictures: dict[str, Data] = {}
        self._next_picture = 0.0

    def tick(self) -> None:
        """Show and save a snapshot, if either is due. It is called at every turn of the loop."""
        if self._run.hierarchy.unit_seconds:
            self._save_arrivals()
        now, round_ = time.monotonic(), self._run.store.round
        # A run that is over in a second should still have a history.
        is_milestone = round_ != self._round and self._run.store.work() > 2 * self._work
        self._round = round_
        if now < self._next_show and not is_milestone:
            return
        cpu = time.thread_time()
        snapshot, self._work = self._snapshot("running"), self._run.store.work()
        self._session.show(snapshot)
        shown = time.monotonic()
        spent = time.thread_time() - cpu
        self._next_show = shown + max(_SHOW_EVERY, min(spent / _SHARE, 5), spent / _MOST_SHARE)
        if now >= self._next_save:
            with suppress(FileInUse):  # The next save will do.
                self._save(snapshot)
            self._next_save = shown + max(_SAVE_EVERY, (time.monotonic() - shown) / _SAVE_SHARE)

    def _save_arrivals(self) -> None:
        """Save new samples at once, as far as that takes no more of the time than other saves."""
        now, work = time.monotonic(), self._run.store.work()
        if self._folder and work != self._saved_work and now >= self._next_checkpoint:
            with suppress(FileInUse):
                save_checkpoint(self._folder, self._run.store)
                self._saved_work = work
            self._next_checkpoint = now + (time.monotonic() - now) / _SAVE_SHARE

    def finish(self, status: str) -> Snapshot:
        snapshot = self._snapshot(status)
        self._save(snapshot)
        self._session.show(snapshot)
        return snapshot

    def _save(self, snapshot: Snapshot) -> None:
        if self._folder and not self._dispatcher.is_rechecking:  # It may be another problem.
            save_checkpoint(self._folder, self._run.store)
            self._folder.write_json(RESULT, snapshot.to_dict())

    def _snapshot(self, status: str) -> Snapshot:
        run, dispatcher, store = self._run, self._dispatcher, self._run.store
        measured, pool_status = store.everything(), dispatcher.pool_status
        throughput = dispatcher.throughput.unit_time
        pilot_work = run.prepared.pilot_work
        is_open = status not in ("converged", "completed")
        projected = self._limits.projected_work() if is_open else store.work()
        self._speed_note = self._speed_note or self._limits.speed_note()
        notes = [*self._base.notes, *pool_status.troubles, dispatcher.retries.note]
        activity = "; ".join(filter(None, (pool_status.note, dispatcher.retries.activity)))
        warnings = self._base.warnings + self._changed + dispatcher.redraws.warnings
        snapshot = replace(
            self._base,
            status=status,
            work=_tidy(store.work() + pilot_work),
            pilot_work=pilot_work,
            projected_work=projected + pilot_work,
            seconds=self._base.seconds + time.monotonic() - self._limits.started,
            seconds_left=self._limits.forecast() if status == "running" else None,
            budget=self._limits.budget() if status == "running" else None,
            throughput=pool_status.slots / throughput if throughput else None,
            workers=pool_status.workers,
            activity=activity if status == "running" else "",
            notes=list(dict.fromkeys(filter(None, [*notes, self._speed_note])))[-_MOST_NOTES:],
            upcoming=[
                (self._listed(index), count)
                for index, count in store.plan.forecast.items()
                if index not in measured and is_open
            ],
            warnings=warnings + (self._limits.forecast_warnings() if is_open else []),
        )
        if answers := run.schedule.assess(measured, store.plan):
            snapshot = replace(snapshot, **self._findings(answers, measured, snapshot, is_open))
        return snapshot

    def _findings(
        self, answers: _Answers, measured: Measured, snapshot: Snapshot, is_open: bool
    ) -> Data:
        if snapshot.status != "running" or time.monotonic() > self._next_picture:
            drawn = self._run.prepared.pictures.items()
            self._pictures = {name: draw(answers[name].estimate) for name, draw in drawn}
            self._next_picture = time.monotonic() + _PICTURE_EVERY
        each = {name: self._stated(name, answer) for name, answer in answers.items()}
        # One with no tolerance leads once the others have met theirs.
        ratios = {n: a.rmse / a.tol if a.tol else not a.is_passive for n, a in answers.items()}
        leading = max(ratios, key=ratios.__getitem__)
        found, errors = answers[leading].assessment, {key: each[leading][key] for key in _ERRORS}
        own = each.get(UNNAMED) or errors | {"quantities": each, "leading": leading}
        value = own.get("estimate") if isinstance(own.get("estimate"), float) else None
        moment = {"seconds": snapshot.seconds, "work": snapshot.work, "estimate": value, **errors}
        self._remember(cast(HistoryPoint, moment | {"workers": snapshot.workers}))
        rows = found.rows + self._rows_of_others(answers, leading, measured)
        audits = [row for row in rows if isinstance(row.index, AuditKey)]
        probes = [row for row in rows if not (row.counted or isinstance(row.index, AuditKey))]
        warnings = [
            f"{name}: {text}" if name else text for name in each for text in answers[name].warnings
        ]
        warnings += self._unseen_errors(answers)
        asking = (each.assessment for each in answers.values() if not each.is_passive)
        skipped = {check: what for each in asking for check, what in each.skipped_checks.items()}
        # Where MIMC keeps to the diagonal, both of its directions have the diagonal's rates.
        repeats = len(self._base.directions) // len(found.weak_rates) if found.weak_rates else 1
        weak_rates = [None if math.isnan(rate) else rate for rate in found.weak_rates]
        return own | {
            "indices": [self._row(row, is_open) for row in rows if row.counted],
            "probes": [self._row(row, is_open) for row in probes],
            "audits": [self._row(row, is_open) for row in audits],
            "weak_rates": weak_rates * repeats,
            "variance_rates": found.variance_rates * repeats,
            "history": list(self._history),
            "warnings": snapshot.warnings + warnings,
            "skipped_checks": skipped | found.skipped_checks,
        }

    def _unseen_errors(self, answers: _Answers) -> list[str]:
        """Warnings of errors that samples cannot show, like quadrature, if near a tolerance."""
        unseen, found = self._run.prepared.unseen_errors, []
        for name, answer in answers.items():
            size = np.linalg.norm(answer.estimate) / self._run.schedule.request_for(name).averaging
            least = _NOTICEABLE * (answer.tol or answer.rmse)
            found += [warning for share, warning in unseen if share * size > least]
        return list(dict.fromkeys(found))

    def _stated(self, name: str, answer: QuantityEstimate) -> Data:
        """The snapshot fields of one quantity: its estimate, errors, interval and axes."""
        request, found = self._run.schedule.request_for(name), None
        is_a_cdf = request.levels and request.is_probability and not request.derivative
        if is_a_cdf and name not in self._pictures:
            values = np.moveaxis(quantiles(answer.estimate, request.levels, _CHANCES), -1, 0)
            known = np.where(np.isnan(values), np.array(None), values)
            found = dict(zip(map(str, _CHANCES), known.tolist(), strict=True))
        return {
            "estimate": answer.estimate.tolist(),
            **{key: getattr(answer, key) for key in _ERRORS},
            "extrapolated": answer.assessment.extrapolated
            / request.averaging_of(answer.estimate.size),
            "interval": [end.tolist() for end in answer.interval],
            "bounds": [end if math.isfinite(end) else None for end in request.bounds],
            "quantity": request.kind,
            "statistic": request.statistic,
            "times": list(request.times),
            "levels": list(request.levels),
            "quantiles": found,
            "picture": self._pictures.get(name),
            "derivative": request.derivative,
            "formula": request.formula and request.formula.text,
            "like": request.formula and request.formula.like,
            "never_passed": None if answer.never_passed is None else answer.never_passed.tolist(),
        }

    def _rows_of_others(
        self, answers: _Answers, leading: str, measured: Measured
    ) -> list[IndexEstimate]:
        """The `leading` quantity's statistics at the indices that only other quantities use."""
        used = {row.index: row.counted for each in answers.values() for row in each.assessment.rows}
        rows, others = [], used.keys() - {row.index for row in answers[leading].assessment.rows}
        own = self._run.schedule.samples(measured).of(leading).measured if others else {}
        for index in sorted(others):
            moments = own[index]
            size = self._run.store.spec.size(moments.mean)
            rows.append(IndexEstimate(index, moments, size, moments.variance, used[index]))
        return rows

    def _remember(self, moment: HistoryPoint) -> None:
        history = self._history
        if len(history) >= _MOST_HISTORY:  # drop the point that leaves the smallest gap, in ratio
            times = [point["seconds"] + 1.0 for point in history]
            del history[min(range(1, len(times) - 1), key=lambda j: times[j + 1] / times[j - 1])]
        history.append(moment)

    def _listed(self, key: Index) -> list[int]:
        """An index as a result lists it, with a level for each of the result's directions."""
        hierarchy = self._run.hierarchy
        own = key[: len(hierarchy.direction_names)]
        return list(own if len(own) == len(self._base.directions) else hierarchy.levels(own))

    def _row(self, row: IndexEstimate, is_open: bool) -> IndexRow:
        run, spec, moments = self._run, self._run.store.spec, row.moments
        resolution = run.hierarchy.resolution(row.index[: spec.directions])
        planned = self._run.store.plan.forecast.get(row.index, 0) if is_open else 0
        return IndexRow(
            index=self._listed(row.index),
            steps=resolution.get("steps"),
            modes=resolution.get("modes"),
            samples=moments.count,
            planned=max(planned, moments.count),
            cost=_tidy(spec.cost(row.index)),
            mean_norm=spec.size(moments.mean),
            mean_fitted=row.mean,
            variance=row.variance,
            sample_variance=moments.variance,
            kurtosis=moments.kurtosis,
        )


def _standing_facts(run: Run) -> Data:
    """The snapshot fields that are fixed before sampling, such as the hierarchy and the theory."""
    is_mimc = run.settings.method == "mimc"
    named = run.prepared.hierarchy if is_mimc else run.hierarchy
    facts = {"directions": list(named.direction_names), **run.prepared.facts}
    facts["diagonal"] = is_mimc and named.is_diagonal
    if run.settings.schedule != "adaptive" and (theory := run.estimand.theory(run.settings)):
        stated = {"kappa": theory.kappa, "nu": theory.nu, "weak_rates": list(theory.alpha)}
        facts["theory"] = stated | {"cost_exponent": theory.cost_exponent(run.settings.method)}
    return facts


def _tidy(work: float) -> float:
    """An amount of work as a Python int if it is whole, else as a float; never a NumPy type."""
    return int(work) if float(work).is_integer() else float(work)
