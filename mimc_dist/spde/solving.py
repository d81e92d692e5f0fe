"""Coupled solutions on one noise, by whichever back end can carry out their steps."""

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.spde import array_backend
from mimc_dist.spde.kernels.records import difference
from mimc_dist.spde.scheme.step import Coupled, Solution
from mimc_dist.spde.scheme.truncation import constant_part


def signed_sum(coupled: Coupled, samples: range, key: int) -> Floats:
    """(samples,) or (samples, outputs)."""
    equation, solutions, _ = coupled
    backend = difference.signed_sum if equation.is_traced else array_backend.signed_sum

    def summed(*terms: Solution) -> Floats:
        values = backend(coupled._replace(solutions=terms), samples, key)
        constant = constant_part(equation) * sum(term.sign for term in terms)
        values = values[:, 0] if equation.quantity.phi else values
        return values + constant if constant else values

    if (statistic := equation.quantity.statistic) is None:
        return summed(*solutions)
    noise = solutions[0]._replace(sign=0)
    apart = [each.sign * statistic(summed(noise, each._replace(sign=1))) for each in solutions]
    return np.asarray(sum(apart))
