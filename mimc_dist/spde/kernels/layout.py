"""The memory layout that Python and the kernels share: a difference's records, and opcodes.

A difference is a tree of records that refer to each other, and to arrays, by address. One compiled
entry point thus serves every problem, and nothing is marshalled inside the time loop.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from mimc_dist.common.arrays import Floats

#: Samples that a kernel advances together.
WIDTH = 8

#: Rows that a formula is evaluated on at a time; its registers then stay in the first cache.
CHUNK = 32

#: The dimensions of the Sobol sequence that can be drawn.
SOBOL_DIMENSIONS = 1024


def _record(integers: str = "", addresses: str = "", reals: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in f"{integers} {addresses}".split()]
    return np.dtype(fields + [(name, "f8") for name in reals.split()], align=True)


#: A formula on `count` rows. `run_rare_operation` is that routine's address, if the code needs it.
PROGRAM = _record("length count", "code run_rare_operation")
#: Each operand is an address: of a register, or of rows on the grid, which move with the chunk.
#: `table` reads a number for each row at `a`, `time_table` one for each step, and `fill` one row.
INSTRUCTION = _record("op target_moves a_moves b_moves c_moves", "target a b c")

Op = IntEnum(
    "Op",
    "table time_table fill copy add sub mul div sin cos tame sqrt abs neg "
    "min max less less_equal equal not_equal where sign floor ceil "
    "pow exp expm1 log log1p tan asin acos atan sinh cosh tanh asinh erf",
)
#: From here on, operations are in a routine of their own, compiled when one is first used.
FIRST_RARE = int(Op["min"])

#: One direction of a grid: `used` coefficients give `points` values, on each of `lines` lines.
#: A dense axis has two matrices. A fast one has the `sources` and `weights` that turn
#: coefficients into the input of a complex FFT, and `mirror`, the sign of its second half.
AXIS = _record(
    "dense points used lines", "to_values to_coefficients sources weights twiddles", "mirror"
)

#: Mode k of `coefficients` sits at `places[k]` in a box of `box`. The values are in the rows of
#: `front`, and `back` is scratch.
GRID = _record("dimensions modes points box", "axes places coefficients front back")

#: target[k target_stride] = weights[k] source[k source_stride], added to it if it `adds`. The
#: source's address counts from the step's normals if it `is_noise`.
SCALING = _record("count source_stride target_stride adds is_noise", "source target weights")

#: target = `matrix` times the `inputs` rows of `source`, which are `spacing` apart.
PRODUCT = _record("inputs spacing outputs", "matrix source target")

#: Adds `weight` times a `Reduction` of `count` rows of `source`, `spacing` apart, to `target`. The
#: target moves on by `stride` rows with each step. If there is a `last` step, that and the first
#: have half the weight. `record` instead keeps the larger of the two rows, and clears the source.
REDUCTION = _record("kind count spacing stride last", "source target", "weight")
Reduction = IntEnum("Reduction", "entries squares sum sum_of_squares largest record")

#: `program` reads and writes `points` rows of `values`, and `target` gets its mean over `parts`
#: `offsets` in each cell: at `u` plus that share of its change across the cell. That change is put
#: in `slopes`, from its `neighbours`: the rows before and after it in each of `dimensions`.
CELLS = _record(
    "points parts dimensions", "program run_program u values slopes target offsets neighbours"
)

#: A call of `routine` with (record, the step's normals, the step's number).
CALL = _record("", "routine record")

#: One step for one mode, with d the drift's unscaled transform and z the step's normal number:
#:     x <- gain x + drift_weight d + forcing + (amplitude + coupling source) z
#:     y <- y_gain y + drift_weight d + forcing + y_leak x
MODE = _record(reals="gain drift_weight forcing amplitude coupling y_gain y_leak")

#: A term of multiplicative noise: `weights[k]` times what `program` leaves in `scratch`.
RESPONSE = _record("", "program weights")

#: Its Milstein term, for `count` modes: with j = k + `shift`, and what `program` leaves, if any,
#:     weights[k] (amplitude + coupling source)[j] (z[k] z[j] - means[k])
MILSTEIN = _record("count shift", "program weights means")

#: `count` dimensions of the Sobol sequence, whose `directions` go digit by digit. Each WIDTH of the
#: scrambles has its `points`: the sums of the directions that a row of `taken` picks, for one of
#: `numbers`. It also has a row of `words` to scramble each dimension, and one for the order.
SOBOL = _record("count is_uniform", "directions points taken numbers words places scratch")

#: A path whose `count` rows from `first` on are pseudo-random, and some of whose rows `sobol` then
#: overwrites. Each of the `splits` is two rows, and the address of their `width` rotations.
BRIDGE = _record("first count split_count width", "splits sobol draw_normals draw_sobol")

#: A quantity that is read at listed times: its `calls`, and for each of the difference's times
#: its own number for that time, or -1.
LISTED = _record("", "calls slots")

#: A listed time, which lies `length` into the fine step number `step`.
DENSE_OUTPUT = _record("step", "", "length")

#: A stepper of `count` stages, which it keeps in `xs` and `ys`. The drift is `slope` x + `forcing`
#: + `factors` times the rows of `drift`, which the calls of `drifting` renew. Each stage has its
#: `StageWeights` as `count` + 2 lines of `padded` `weights`. A shorter step of `length` makes its
#: `short_weights` from the `tableau`: each stage's node, and three weights for each drift.
RUNGE_KUTTA = _record(
    "count size padded",
    "x y xs ys drift drifting factors forcing noise weights short_weights tableau "
    "rates noise_rates take_stages",
    "slope control length",
)
#: One of the coupled solutions, whose state has `size` rows. It takes a step of length `tau` every
#: `stride` fine steps, on the antithetic path if it `is_antithetic`. Its `milstein` terms go
#: in `terms`. `y` is x less its control variate. Its lists of calls each end in a 0:
#: `starting` adds to x, and `stepping` gives `drift`, and `noise_term` for the normals; either
#: of those is 0 where there is none. `watching` reads quantities at every step, and `ending` last.
SOLUTION = _record(
    "size stride is_antithetic shift response_count milstein_count listed_count",
    "x y start_mean table responses milstein terms starting stepping watching ending listed "
    "drift noise_term runge_kutta",
    "tau",
)

#: `noise` holds the start's `padded` rows and those of `noise_steps` steps: of all, if there is a
#: `bridge`. `reflection` takes two of them to their partners in `antithetic`. `parameters` has
#: a row for each random one, and `whole` one that is 1 except in dense output.
#: The solutions add to `sum_count` rows of `sums`, and after the calls of `closing` the first
#: `outputs` of those are the result. The last of the `dense_outputs` is never reached. They need
#: the eigenvalues as `rates`, the `noise_rates`, and `spare` rows. The last four are routines.
#: A solution that ends with a coefficient above the `limit` has blown up.
DIFFERENCE = _record(
    "steps size padded noise_steps solution_count parameter_count random_start controlled "
    "sum_count outputs",
    "solutions parameters start_std decay noise scratch source sums closing "
    "bridge reflection antithetic whole dense_outputs rates noise_rates spare "
    "draw_normals draw_path run_program take_dense_output",
    "limit",
)


def aligned_rows(count: int, allocate: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array (count, WIDTH), each row on a cache line of its own, as vector loads need."""
    memory = allocate((count + 1) * WIDTH)
    skip = -memory.ctypes.data % (8 * WIDTH) // 8
    return memory[skip : skip + count * WIDTH].reshape(count, WIDTH)
