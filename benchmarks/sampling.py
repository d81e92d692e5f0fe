"""The speed of drawing differences on one core: ours, NumPy's and JAX's."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import numpy as np

import mimc_dist as md
from benchmarks.peers import numpy_scheme
from benchmarks.peers.equations import Difference
from benchmarks.timing import ROOT, race, verdict
from mimc_dist.common.arrays import Index
from mimc_dist.execution.tasks.task import Task, draw
from mimc_dist.problem.problem import problem_estimand
from mimc_dist.spde.kernels import entry_points
from mimc_dist.spde.kernels.layout import WIDTH, aligned_rows
from mimc_dist.spde.kernels.machine_code import routine
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.regularity import regularity

#: Along the edge of a typical index set, from 4 to 16,384 modes, and both kinds of axis.
INDICES = [
    (1, 0),
    (7, 0),
    (6, 1),
    (5, 2),
    (5, 4),
    (4, 6),
    (3, 8),
    (2, 10),
    (1, 12),
    (0, 4),
    (0, 12),
]
#: A peer's batch is tried at these many numbers for each solution, and the fastest is kept.
BATCH_SIZES = (2**12, 2**14, 2**16)

#: A function to time, and the samples x steps x modes of one call.
Contender = tuple[Callable[[], object], int]


def levels_for(problem: md.Problem) -> ResolutionLevels:
    equation = problem_estimand(problem).equation
    return ResolutionLevels(equation, Tuning(2, 4), regularity(equation))


def ours(levels: ResolutionLevels, index: Index) -> Contender:
    """What a worker does for one block in the middle of a run, moments and checks included."""
    blocks = levels.blocks(index)
    block = blocks.holding(16 * blocks.efficient)
    task = Task(0, index, blocks, block, block + 1)
    return partial(draw, levels.hierarchy(), task), len(task.samples) * int(levels.cost(index))


def nanoseconds(contenders: dict[str, Contender], rounds: int = 7) -> dict[str, float]:
    """For each sample x step x mode."""
    seconds = race({name: call for name, (call, _) in contenders.items()}, rounds)
    return {name: 1e9 * seconds[name] / work for name, (_, work) in contenders.items()}


def fastest(candidates: list[Contender]) -> Contender:
    times = nanoseconds({str(j): candidate for j, candidate in enumerate(candidates)}, rounds=2)
    return candidates[int(min(times, key=times.__getitem__))]


def _batches(difference: Difference) -> set[int]:
    return {max(size // difference.modes, 2) for size in BATCH_SIZES}


def best_numpy(difference: Difference) -> Contender:
    def contender(batch: int) -> Contender:
        sample = numpy_scheme.prepare(difference, batch)

        def moments() -> object:
            values = sample()
            return values.mean(axis=0), values.var(axis=0)

        return moments, batch * difference.steps * difference.modes

    return fastest([contender(batch) for batch in _batches(difference)])


def best_jax(difference: Difference) -> Contender:
    from benchmarks.peers import jax_scheme

    work = difference.steps * difference.modes
    return fastest(
        [
            (jax_scheme.prepare(difference, batch, generator), batch * work)
            for batch in _batches(difference)
            for generator in jax_scheme.GENERATORS
        ]
    )


def _normals_alone(difference: Difference) -> Contender:
    """The floor. A random start needs one step's worth more."""
    out, calls = aligned_rows(4096), 32

    def fill() -> None:
        for _ in range(calls):
            routine("draw_normals").call(out.ctypes.data, 64, 0, 0, len(out) // 64, 1)

    share = difference.steps / (difference.steps + difference.is_linear)
    return fill, int(calls * len(out) * WIDTH * share)


def check_agreement(levels: ResolutionLevels, difference: Difference) -> None:
    """Given the same normals, all three must give the same differences."""
    import jax.numpy as jnp

    from benchmarks.peers import jax_scheme

    samples, steps, modes = range(3), difference.steps, difference.modes
    z = np.array([entry_points.normals(samples, 1, j * modes, modes) for j in range(steps + 1)])
    solutions = tuple(Resolution(s, steps // stride, n) for s, stride, n in difference.solutions)
    expected = signed_sum(CoupledSolutions(levels.equation, solutions), samples, 1)
    supply = iter(z if difference.is_linear else z[1:])
    by_numpy = numpy_scheme.prepare(difference, 3, lambda out: np.copyto(out, next(supply).T))()
    by_jax = jax_scheme.differences(difference, 3, jnp.asarray(z).__getitem__)
    for values in (by_numpy, by_jax):
        # The two starts differ by our quadrature's error, about 1e-10 in the highest modes.
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-9)


def against_peers() -> None:
    for name, target in (("paper-linear", 6), ("paper-nonlinear", 8)):
        levels = levels_for(md.load(ROOT / "examples" / f"{name}.toml"))
        print(f"\n{name}: ns for each sample x step x mode")
        print("  steps  modes  normals    ours   NumPy     JAX")
        rows = []
        for index in INDICES:
            difference = Difference(name == "paper-linear", index)
            check_agreement(levels, difference)
            contenders = {"normals": _normals_alone(difference), "ours": ours(levels, index)}
            contenders |= {"NumPy": best_numpy(difference), "JAX": best_jax(difference)}
            rows.append(nanoseconds(contenders))
            times = "".join(f"{time:8.2f}" for time in rows[-1].values())
            print(f"{difference.steps:7}{difference.modes:7} {times}", flush=True)
        for peer, goal in (("NumPy", target), ("JAX", 2)):
            ratios = [row[peer] / row["ours"] for row in rows]
            verdict(f"{name}, times {peer}, geometric mean", geometric_mean(ratios), goal)
            verdict(f"{name}, times {peer}, worst index", min(ratios), 1)


def other_equations() -> None:
    """Formulas, bases and dimensions beside the paper's nonlinear equation."""
    paper = md.load(ROOT / "examples" / "paper-nonlinear.toml")
    coloured = {"space": {"eigenvalues": "1 + w^2"}, "noise": {"variances": "1 / lambda"}}
    variations = {
        "sin(u) + u": paper,
        "the same, as a callable": paper.replace(drift={"f": lambda u: np.sin(u) + u}),
        "u - u^3, tamed": paper.replace(drift={"f": "u - u^3", "taming": True}),
        "cos(x) u / (1 + u^2)": paper.replace(drift={"f": "cos(x) * u / (1 + u^2)"}),
        "tanh(u) + exp(-u^2)": paper.replace(drift={"f": "tanh(u) + exp(-u^2)"}),
        "sine basis": paper.replace(space={"basis": "sine"}),
        "2D sine": paper.replace(**coloured).replace(space={"basis": "sine", "lengths": [1, 1]}),
        "3D sine": paper.replace(**coloured).replace(space={"basis": "sine", "lengths": [1, 1, 1]}),
        "a callable that is not traced": paper.replace(
            drift={"f": lambda u: np.sin(np.array(u)) + u}
        ),
    }
    indices = [(5, 2), (4, 6), (2, 10)]
    columns = [
        nanoseconds({name: ours(levels_for(each), index) for name, each in variations.items()}, 3)
        for index in indices
    ]
    print(f"\n{'ns, at these many modes':32}" + "".join(f"{4 << l2:8}" for _, l2 in indices))
    for name in variations:
        print(f"{name:32}" + "".join(f"{column[name]:8.1f}" for column in columns))
