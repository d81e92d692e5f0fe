"""The speed and memory of the wider equations on one core."""

import tracemalloc
from functools import partial
from statistics import geometric_mean

import numpy as np

import mimc_dist as md
from benchmarks.peers import numpy_wider as peer
from benchmarks.sampling import BATCH_SIZES, Contender, fastest, levels_for, nanoseconds, ours
from benchmarks.timing import verdict
from mimc_dist.common.arrays import Index
from mimc_dist.estimand.hierarchy import mixed_difference
from mimc_dist.spde.kernels.entry_points import normals
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum

#: Along the edge of a typical index set, from 4 to 4,096 modes.
INDICES = [(1, 0), (7, 0), (6, 1), (5, 2), (5, 4), (4, 6), (3, 8), (2, 10), (0, 4)]

_SHARED = {"final_time": peer.TIME, "initial": {"mean": "0.5 / k^2"}}
_NOISE = {"variances": "1 / (1 + w^2 / 10)"}
_RING = {"basis": "fourier", "eigenvalues": f"{peer.NU} * w^2"}
_SQUARE = {"basis": "cosine", "lengths": [1, 1], "eigenvalues": f"{peer.EPS}^2 * w^4 - w^2"}
PROBLEMS = {
    "burgers": {"space": _RING, "drift": {"f": "-u * u_x"}, "noise": _NOISE},
    "anderson": {"space": _RING, "noise": _NOISE | {"g": f"{peer.SIGMA} * u"}},
    "cahn-hilliard": {
        "space": _SQUARE,
        "drift": {"f": "laplace(u^3)", "taming": True},
        "noise": _NOISE,
    },
}


def _solutions(index: Index) -> tuple[Resolution, ...]:
    return tuple(Resolution(s, 2 << l1, 4 << l2) for s, (l1, l2) in mixed_difference(index))


def _terms(
    name: str, levels: ResolutionLevels, index: Index, *, dense: bool, on_our_grid: bool = False
) -> list[tuple[int, peer.Resolution]]:
    def space(modes: int) -> peer.Ring | peer.Square:
        if name != "cahn-hilliard":
            return peer.Ring(modes, dense, levels.equation.is_dealiased)
        shape = truncate(levels.equation, modes).grid.shape if on_our_grid else None
        return peer.Square(levels.equation.basis.modes(modes).factors, dense, shape)

    return [(s.sign, peer.Resolution(name, space(s.modes), s.steps)) for s in _solutions(index)]


def _kinds(name: str, index: Index) -> list[bool]:
    return [False, True] if name == "cahn-hilliard" or 4 << index[1] <= peer.MOST_DENSE else [False]


def _check_agreement(name: str, levels: ResolutionLevels, index: Index) -> None:
    """Given the same normals, both must give the same differences."""
    solutions = _solutions(index)
    steps, modes = solutions[0].steps, solutions[0].modes
    expected = signed_sum(CoupledSolutions(levels.equation, solutions), range(3), 1)
    for dense in _kinds(name, index):
        supply = (normals(range(3), 1, (j + 1) * modes, modes).copy() for j in range(steps))
        terms = _terms(name, levels, index, dense=dense, on_our_grid=True)
        values = peer.difference(terms, 3, lambda _: next(supply))  # noqa: B023
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-11)


def _best_numpy(name: str, levels: ResolutionLevels, index: Index) -> Contender:
    rng, finest = np.random.Generator(np.random.SFC64(1)), _solutions(index)[0]
    steps, modes = finest.steps, finest.modes

    def moments(terms: list[tuple[int, peer.Resolution]], batch: int) -> object:
        values = peer.difference(terms, batch, rng.standard_normal)
        return values.mean(axis=0), values.var(axis=0)

    batches = {max(size // modes, 2) for size in BATCH_SIZES}
    ways = [_terms(name, levels, index, dense=dense) for dense in _kinds(name, index)]
    return fastest([(partial(moments, t, b), b * steps * modes) for t in ways for b in batches])


def against_numpy() -> None:
    for name, keys in PROBLEMS.items():
        levels, ratios = levels_for(md.Problem(**_SHARED, **keys)), []
        print(f"\n{name}: ns for each sample x step x mode\n  steps  modes     ours   NumPy")
        for index in INDICES:
            _check_agreement(name, levels, index)
            row = nanoseconds(
                {"ours": ours(levels, index), "NumPy": _best_numpy(name, levels, index)}
            )
            ratios.append(row["NumPy"] / row["ours"])
            times = "".join(f"{time:8.2f}" for time in row.values())
            print(f"{2 << index[0]:7}{4 << index[1]:7} {times}", flush=True)
        verdict(f"{name}, times NumPy, geometric mean", geometric_mean(ratios), 5)
        verdict(f"{name}, times NumPy, worst index", min(ratios), 1)
    _memory()


def _memory() -> None:
    """Of a ring of Burgers equations, each with pointwise noise from the next."""
    print("\nPeak kB for each field x mode of a mixed difference\n fields  modes      kB")
    for count, modes in ((1, 2**12), (1, 2**16), (4, 2**12), (4, 2**14), (8, 2**13)):
        field = {"variances": "k^-4"}
        fields = {
            f"a{j}": field | {"f": f"-a{j} * a{j}_x", "g": f"cos(a{(j + 1) % count})"}
            for j in range(count)
        }
        equation = levels_for(md.Problem(final_time=0.1, space=_RING, fields=fields)).equation
        signed_sum(CoupledSolutions(equation, _solutions((1, 1))), range(8), 1)
        tracemalloc.start()
        signed_sum(CoupledSolutions(equation, _solutions((1, modes.bit_length() - 3))), range(8), 1)
        print(f"{count:7}{modes:7}{tracemalloc.get_traced_memory()[1] / count / modes / 1e3:8.2f}")
        tracemalloc.stop()
