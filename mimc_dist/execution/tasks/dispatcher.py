"""The dispatcher, which cuts a round into tasks, keeps a pool busy, and merges the results.

Task sizes follow the clock and the number of workers. That cannot change a result, because
blocks and their merging do not.
"""

import math
import random
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import FailedBlock, SamplingError
from mimc_dist.estimand.hierarchy import Hierarchy
from mimc_dist.estimator.sample_store import SampleStore
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.execution.tasks.pool import LostTask, Pool, PoolStatus
from mimc_dist.execution.tasks.redraws import Redraws
from mimc_dist.execution.tasks.retries import KeepLog, Retries
from mimc_dist.execution.tasks.task import Task, TaskResult, changed_shape, locate
from mimc_dist.execution.tasks.throughput import Throughput

#: The scheduler's seconds for each task. Tasks last slots x this, unless the round is too small.
_TASK_OVERHEAD = 0.005
#: Shorter tasks cost more to send than to run, so are bundled; `_MOST_TINY` extra ones may wait.
_TINY_SECONDS, _MOST_TINY = 0.02, 32
#: Blocks run alone after this many losses. A loss is Dask giving up a task, at its 4th dead worker.
_LOSSES_IN_COMPANY = 2


class Dispatcher:
    def __init__(
        self,
        hierarchy: Hierarchy,
        seed: int,
        store: SampleStore,
        pool: Pool,
        keep_log: KeepLog = lambda *_: "",
    ) -> None:
        self.hierarchy, self.seed, self.store, self.pool = hierarchy, seed, store, pool
        self.pool_status = PoolStatus(0, 0, 0)
        #: Tasks in flight, and how often the blocks of each have been lost before.
        self.in_flight: dict[Task, int] = {}
        self._unsent: dict[Index, list[range]] = {}
        self._round = -1
        self.throughput = Throughput(store.spec.cost)
        self._first: Moments | None = None
        self.redraws, self.retries = Redraws(hierarchy, seed, store), Retries(keep_log)
        self._suspects: list[Task] = []
        self._dice = random.Random(0)

    def recheck(self) -> None:
        """Redraw a few stored blocks to verify the sampler. New tasks wait until they match."""
        self._submit(dict.fromkeys(self.redraws.on_resuming(), 0))

    @property
    def is_rechecking(self) -> bool:
        return any(self.redraws.pending.values())

    def check_repeats(self) -> None:
        """Redraw a block, if that is due now that a round is complete."""
        self._submit(dict.fromkeys(self.redraws.after_a_round(), 0))

    def top_up(self) -> None:
        """Submit enough tasks to keep every worker thread busy, with a few more waiting."""
        left = self.store.plan.projected_work - self.store.work()
        unit = self.throughput.unit_time
        self.pool_status = self.pool.pool_status(unit and unit * max(left, 0))
        if self._round != self.store.round and not self.is_rechecking:
            self._list_unsent()
        if self._suspects and not self.in_flight:
            self._submit({self._suspects.pop(0): _LOSSES_IN_COMPANY})
        is_on_trial = self._suspects or _LOSSES_IN_COMPANY in self.in_flight.values()
        if (slots := self.pool_status.slots) and not is_on_trial:
            room = slots + min(slots, 4) + slots // 4 - len(self.in_flight)
            self._submit_new(self._next_tasks(room))

    def take_results(self, timeout: float = 0.1) -> None:
        """Wait briefly for tasks and merge their results. A failure is raised after the rest."""
        failure: BaseException | None = None
        for task, outcome in self.pool.collect(timeout):
            losses = self.in_flight.pop(task)
            if isinstance(outcome, TaskResult):
                self.retries.succeeded(task)
                take = self.redraws.compare if task in self.redraws.pending else self._book
                take(task, outcome)
            elif isinstance(outcome, LostTask):
                failure = failure or self._retry(task, losses + 1, outcome)
            elif isinstance(outcome, FailedBlock) and not failure:
                try:
                    self._submit(dict.fromkeys(self.retries.pieces(task, outcome), losses))
                except SamplingError as error:
                    failure = error
            else:
                failure = failure or outcome
        if failure:
            raise failure

    def _submit(self, tasks: dict[Task, int]) -> None:
        if tasks:
            self.in_flight |= tasks
            self.pool.submit(list(tasks))

    def _submit_new(self, tasks: list[Task]) -> None:
        alone: list[Task] = []
        bundles: list[list[Task]] = []
        filled = _TINY_SECONDS
        for task in tasks:
            seconds = self._duration(task.index, task.first, task.stop)
            if not self.throughput.unit_time or seconds >= _TINY_SECONDS:
                alone.append(task)
            elif filled < _TINY_SECONDS:
                bundles[-1].append(task)
                filled += seconds
            else:
                bundles.append([task])
                filled = seconds
        if tasks:
            self.in_flight |= dict.fromkeys(tasks, 0)
            self.pool.submit(alone, bundles)

    def _list_unsent(self) -> None:
        """List block ranges not yet drawn or sent, split where the round's needed blocks end."""
        store, self._round = self.store, self.store.round
        flying: dict[Index, list[int]] = defaultdict(list)
        for task in sorted([*self.in_flight, *self._suspects], key=lambda task: task.first):
            flying[task.index] += [task.first, task.stop]
        self._unsent = {}
        for index, count in store.plan.ahead.items():
            cut = store.cut(index)
            edges = [0, *flying[index], store.spec.blocks(index).holding(count)]
            gaps: list[range] = []
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                for part in ((start, min(stop, cut)), (max(start, cut), stop)):
                    gaps += store.trees[index].gaps(*part)
            if gaps:
                self._unsent[index] = gaps

    def _duration(self, index: Index, first: int, stop: int) -> float:
        blocks = self.store.spec.blocks(index)
        return self.throughput.seconds_for(index, blocks.start(stop) - blocks.start(first))

    def _task_seconds(self) -> float:
        """The target duration of a task. It shrinks as work runs out, so workers end together.

        Tasks stay long enough for the scheduler to keep up. In a round too small for that, sending
        its tasks takes as long as running one, which is the fastest way through it.
        """
        store, slots = self.store, self.pool_status.slots
        unsent = [(index, gap) for index, gaps in self._unsent.items() for gap in gaps]
        left = sum(self._duration(index, gap.start, gap.stop) for index, gap in unsent)
        whole = store.spec.work(store.plan.ahead) * (self.throughput.unit_time or 1.0)
        shortest = max(min(_TASK_OVERHEAD * slots, math.sqrt(_TASK_OVERHEAD * whole)), 0.04)
        return min(max(left / (2 * slots), shortest), max(1.0, 4 * _TASK_OVERHEAD * slots))

    def _next_tasks(self, room: int) -> list[Task]:
        if room + _MOST_TINY <= 0 or not self._unsent:
            return []
        tasks: list[Task] = []
        target = self._task_seconds()
        urgency = {index: self._urgency(index, target) for index in self._unsent}
        while urgency and len(tasks) < room + _MOST_TINY:
            index = max(urgency, key=urgency.__getitem__)
            gaps, blocks = self._unsent[index], self.store.spec.blocks(index)
            first, stop = gaps[0].start, gaps[0].start + 1
            if (
                self.throughput.unit_time
            ):  # else nothing is known, and one block may already be slow
                # Tasks of equal length would end in waves, which the scheduler cannot absorb.
                seconds = target * self._dice.uniform(0.5, 1.0)
                share = seconds / self._duration(index, first, stop) * len(blocks.samples(first))
                stop = min(max(blocks.holding(blocks.start(first) + share), stop), gaps[0].stop)
            seconds = self._duration(index, first, stop)
            is_tiny = self.throughput.unit_time and seconds < _TINY_SECONDS
            if len(tasks) >= room and not is_tiny:
                break
            tasks.append(Task(self.seed, index, blocks, first, stop))
            gaps[:1] = [range(stop, gaps[0].stop)] if stop < gaps[0].stop else []
            if gaps:
                urgency[index] = self._urgency(index, target)
            else:
                del urgency[index], self._unsent[index]
        return tasks

    def _urgency(self, index: Index, target: float) -> tuple[bool, float, float]:
        """An index's priority: blocks the round needs, then slow blocks, then the least done.

        A run begins with its cheapest blocks, though, which show a failure or the speed soonest.
        """
        first, cut = self._unsent[index][0].start, self.store.cut(index)
        if first == self.store.round == 0:
            return True, math.inf, -self.store.spec.cost(index)
        block = self._duration(index, first, first + 1)
        done = self.store.spec.blocks(index).start(first) / self.store.plan.ahead[index]
        return first < cut, block if block > target else 0.0, -done

    def _locate(self, task: Task) -> str:
        return locate(self.hierarchy, task.index, task.samples)

    def _book(self, task: Task, drawn: TaskResult) -> None:
        moments = next(iter(drawn.nodes.values()))
        self._first = self._first or moments
        if not self.store.spec.spectral and (change := changed_shape(self._first, moments)):
            raise SamplingError(f"At {self._locate(task)}: {change}")
        self.store.add(task.index, drawn.nodes)
        self.store.sign(task.index, drawn.signature)
        self.throughput.note(task, drawn.seconds)

    def _retry(self, task: Task, losses: int, lost: LostTask) -> SamplingError | None:
        """Resubmit a task whose workers died, in short pieces to isolate any block that crashes.

        Dask blames all of a dead worker's tasks, so only a task that ran alone gives an error.
        """
        if losses > _LOSSES_IN_COMPANY:
            last = f"{lost.last_worker}, {self.pool_status.last_death}".removesuffix(", ")
            return SamplingError(
                f"At {self._locate(task)}: every worker that took this "
                f"batch died (the last, {last}). It crashes the process, or needs more memory or "
                "walltime than a worker has. Mend that, and resume."
            )
        edges = sorted({task.first + (task.stop - task.first) * j // 4 for j in range(5)})
        pieces = [replace(task, first=a, stop=b) for a, b in pairwise(edges)]
        if losses < _LOSSES_IN_COMPANY:
            self._submit(dict.fromkeys(pieces, losses))
        else:
            self._suspects += pieces
        return None
