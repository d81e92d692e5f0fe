"""The samples without which an error estimate is not to be believed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from mimc_dist.arrays import Index
from mimc_dist.estimator.lattice import Counts, Lattice, box, moved
from mimc_dist.estimator.outlook import Outlook
from mimc_dist.estimator.probes import excesses, split
from mimc_dist.estimator.schedule import Measured, Plan, Stop, at_least, fewest_samples
from mimc_dist.estimator.tails import Tails
from mimc_dist.estimator.variances import last_on_line

#: No edge of the index set may have a mean above this share of the error.
_LARGEST_EDGE = 0.5
#: What the sampler says may lie hidden is let be below this share of the error.
_NEGLIGIBLE = 0.07
#: Differences still grow if each is this many times the last, as measured by this many samples.
_GROWING, _TO_MEASURE_GROWTH = 1.25, 8


class Safeguards:
    """Judges the differences in `measured`, probes included. See `Tails` for `solutions`."""

    def __init__(
        self, measured: Measured, lattice: Lattice, tol: float, solutions: Measured | None = None
    ) -> None:
        self._measured, self._lattice, self._tol = measured, lattice, tol
        inside, probes = split(measured, lattice)
        self.outlook = Outlook(inside, lattice, tol)
        self._excesses = excesses(probes, self.outlook, tol)
        self.tails = Tails(inside, lattice, tol, solutions)

    def index_set(self) -> Counts:
        """The set, grown wherever its bias cannot be extrapolated, with its pilot samples."""
        outlook, lattice = self.outlook, self._lattice
        error = max(self._tol, outlook.rmse)
        doubtful = [
            *_beyond_large_means(outlook, _LARGEST_EDGE * error),
            *_beyond_growth(outlook),
            *_where_hidden(outlook, _NEGLIGIBLE * error),
            *_contradicted(self._excesses),
        ]
        indices = set(outlook.measured).union(*map(box, filter(lattice.allows, doubtful)))
        return lattice.rounded({index: fewest_samples(index, lattice) for index in indices})


def with_probes(
    decision: Plan | Stop, probes: Counts, have: Counts, lattice: Lattice, limit: float
) -> Plan | Stop:
    """`decision`, with the `probes` drawn too. A run that cannot afford them has not converged."""
    if decision == "converged" and at_least(have, probes) != have:
        decision = Plan(have, have, have, lattice.work(have))
        if lattice.work(at_least(have, probes)) > limit:
            return "budget"
    if not isinstance(decision, Plan):
        return decision
    needed, ahead = at_least(decision.needed, probes), at_least(decision.ahead, probes)
    projected = decision.projected_work + lattice.work(ahead) - lattice.work(decision.ahead)
    return replace(decision, needed=needed, ahead=ahead, projected_work=projected)


def _beyond_large_means(outlook: Outlook, large: float) -> Iterator[Index]:
    """Where one direction still changes the answer, the errors of the others may begin.

    A front that coarse grids pin has no error in time, until a grid lets it move.
    """
    for index in outlook.clear:
        if outlook.mean(index) > large:
            yield from (moved(index, j) for j in range(len(index)))


def _beyond_growth(outlook: Outlook) -> Iterator[Index]:
    """The next index along each direction in which differences, however small, still grow."""
    for j in range(outlook.lattice.directions):
        line = last_on_line(outlook.measured, outlook.lattice, j)
        if (
            len(line) > 1
            and outlook.rms[line[-1]] > _GROWING * outlook.rms[line[-2]]
            and not outlook.is_silent(line[-1])
            and outlook.measured[line[-1]].count >= _TO_MEASURE_GROWTH
        ):
            yield moved(line[-1], j)


def _where_hidden(outlook: Outlook, negligible: float) -> Iterator[Index]:
    """The indices at which the sampler knows that more than `negligible` may lie hidden."""
    for index in filter(any, outlook.measured):
        hint = outlook.lattice.hidden(index)
        if hint and hint[1] * outlook.mean(index) > negligible:
            yield hint[0]


def _contradicted(excesses: Mapping[Index, float]) -> Iterator[Index]:
    """The probes that found more than their share of what the extrapolation missed."""
    total = sum(excesses.values())
    return (index for index, excess in excesses.items() if 2 * excess * len(excesses) >= total)
