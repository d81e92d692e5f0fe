"""All that the samples so far say: the bias model, the checks of it, and the tails."""

import math

from mimc_dist.arrays import Index
from mimc_dist.estimator.audit import contradictions
from mimc_dist.estimator.bias import ErrorModel
from mimc_dist.estimator.lattice import AUDIT, PROBE, Lattice, below, moved
from mimc_dist.estimator.moments import Moments, sum_of_means
from mimc_dist.estimator.probes import excesses, split_off_probes
from mimc_dist.estimator.schedule import Assessment, Measured, Row, counts_of
from mimc_dist.estimator.tails import Tails
from mimc_dist.estimator.variances import last_on_line

#: Differences have not begun to shrink if two levels leave this share of their size, and of the
#: spread of the quantity itself.
_LEVEL = 0.75
#: Contradictions below this share of the tolerance, in all, are let be.
_NEGLIGIBLE = 0.1


class Fit:
    """Of the differences in `measured`: a downward-closed index set, and perhaps some probes.

    Plain Monte Carlo also gives the `solutions` that it averages, and its own `stake`.
    """

    def __init__(
        self,
        measured: Measured,
        lattice: Lattice,
        tol: float,
        solutions: Measured | None = None,
        stake: float | None = None,
    ) -> None:
        self.lattice, self.tol = lattice, tol
        inside, self.probes = split_off_probes(measured, lattice)
        self.counts = counts_of(inside)
        self.model = ErrorModel(inside, lattice, tol)
        probes, audits = (
            {name: moments for name, moments in self.probes.items() if name[-1] == kind}
            for kind in (PROBE, AUDIT)
        )
        found = excesses(probes, self.model, tol)
        for index, size in contradictions(audits, self.model, tol).items():
            found[index] = max(size, found.get(index, 0.0))
        is_much = sum(found.values()) > _NEGLIGIBLE * tol
        #: By index, the bias that the probes and audits found beyond the model's.
        self.excesses = {index: size for index, size in found.items() if size and is_much}
        self.tails = Tails(inside, lattice, tol, solutions)
        #: The error that the run is at, or will stop at.
        self.error = max(tol, self.model.rmse)
        #: The least work that this error takes, and what a safeguard may spend about as much as.
        self.least_work = self.model.least_work / self.error**2
        self.stake = self.least_work if stake is None else stake

    def assessment(self) -> Assessment:
        """The multi-index estimate, which is the sum of every index's mean, and its error."""
        model, variances, size = self.model, self.model.variances, self.lattice.size
        rows = [
            Row(i, m, model.mean(i) if any(i) else size(m.mean), variances.effective[i])
            for i, m in sorted(model.measured.items())
        ]
        estimate = sum_of_means([row.moments for row in rows])
        rows += [
            Row(i, m, model.mean(i[:-1]) if i[-1] == PROBE else size(m.mean), m.variance, False)
            for i, m in self.probes.items()
        ]
        bias = model.tail + sum(model.hidden.values()) + sum(self.excesses.values())
        bias = max(bias, self._unexplored())
        rates = model.weak_rates(), variances.rates
        warnings = self.tails.doubts() + self.obstacles(math.hypot(bias, model.std_error))
        return Assessment(estimate, bias, model.std_error, rows, *rates, warnings, model.edge)

    def _unexplored(self) -> float:
        """The largest mean that is above the error, and lacks a finer neighbour that may undo it.

        A safeguard draws those neighbours, so only a run that is cut short ends with one.
        """
        model, found = self.model, [0.0]
        for index in model.clear:
            finer = (moved(index, j) for j in range(len(index)))
            if any(i not in model.measured and self.lattice.allows(i) for i in finer):
                found.append(model.mean(index))
        return max(found) * (max(found) > self.error)

    def obstacles(self, rmse: float) -> list[str]:
        """Why the tolerance is still out of reach, if differences do not shrink."""
        rms, spread = self.model.rms, math.sqrt(self.model.measured[self.lattice.origin].variance)
        for j in range(self.lattice.directions if rmse > self.tol else 0):
            line = last_on_line(rms, self.lattice, j)
            sizes = [rms[index] for index in line]
            if len(line) > 2 and min(sizes[1:]) > max(_LEVEL * max(sizes[0], spread), self.tol):
                return [
                    f"The differences have not begun to shrink by index {line[-1]}. Either these "
                    "levels are too coarse, or fine and coarse paths part, as they do in a chaotic "
                    "equation. The bias can then be measured only by many samples on fine levels. "
                    "A shorter time, or a quantity that is averaged over it, costs far less."
                ]
        return []


def fit_so_far(measured: Measured, lattice: Lattice, tol: float) -> Fit | None:
    """Of the largest downward-closed part of a round in progress, if that can bound the bias."""
    inside, probes = split_off_probes(measured, lattice)
    usable: dict[Index, Moments] = {}
    for index in sorted(inside):
        if all(neighbour in usable for neighbour in below(index)):
            usable[index] = inside[index]
    return Fit(usable | probes, lattice, tol) if lattice.base in usable else None
