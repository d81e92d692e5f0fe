"""The memory layout that Python and the kernels share: a difference's records, and opcodes.

A difference is a tree of records that refer to each other, and to arrays, by address. One compiled
entry point thus serves every problem, and nothing is marshalled inside the time loop.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from mimc_dist.common.arrays import Floats

#: The SIMD width: the samples that a kernel advances together. A row is one number for each.
WIDTH = 8

#: The rows that a formula is evaluated on at a time, so that its registers stay in the L1 cache.
CHUNK = 32

#: The dimensions of the Sobol sequence that can be drawn.
SOBOL_DIMENSIONS = 1024

#: The positions in each sample's random stream, beyond any path's increments, of the normals for
#: the steps' midpoints, for the bridges to output times, and for the random parameters.
MIDPOINTS_AT, OUTPUTS_AT, PARAMETERS_AT = 2**61, 3 * 2**60, 2**62


def _record(integers: str = "", addresses: str = "", reals: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in f"{integers} {addresses}".split()]
    return np.dtype(fields + [(name, "f8") for name in reals.split()], align=True)


#: A formula's `code`, run on `count` rows. `run_rare_operation` is that routine's address, or 0.
PROGRAM = _record("length count", "code run_rare_operation")
#: An instruction. Each operand is the address of a register, or of grid rows that advance with the
#: chunk (`_moves`). At `a`, `table` reads a number a row, `time_table` one a step, `fill` one row.
#: A table that moves has, at `b`, its offset for each step.
INSTRUCTION = _record("op target_moves a_moves b_moves c_moves", "target a b c")

Op = IntEnum(
    "Op",
    "table time_table fill copy add sub mul div sin cos tame sqrt abs neg "
    "min max less less_equal equal not_equal where sign floor ceil "
    "pow exp expm1 log log1p tan asin acos atan sinh cosh tanh asinh erf",
)
#: Opcodes from this one on are in `run_rare_operation`, which is compiled only when first needed.
FIRST_RARE = int(Op["min"])

#: One direction of a grid: `used` coefficients give `points` values, on each of `lines` lines.
#: A dense axis transforms by two matrices. An FFT axis has the `sources` and `weights` that turn
#: coefficients into a complex FFT's input, and `mirror`, the sign of the output's second half. It
#: gives `length` values. If those are more than the points, `picks` has the row of each point.
AXIS = _record(
    "dense points used lines length",
    "to_values to_coefficients sources weights twiddles picks",
    "mirror",
)

#: A grid transform. Mode k of `coefficients` is entry `places[k]` of a tensor of `box` entries.
#: The grid values are in the rows of `front`, and `back` and `line` are scratch.
GRID = _record("dimensions modes points box", "axes places coefficients front back line")

#: A scaled copy, target[k target_stride] = weights[k] source[k source_stride], or += if `adds`.
#: If `is_noise`, `source` is an offset from the step's normals. A `factor` is one more row.
SCALING = _record("count source_stride target_stride adds is_noise", "source target weights factor")

#: target = `matrix` times the `inputs` rows of `source`, which are `spacing` apart.
PRODUCT = _record("inputs spacing outputs", "matrix source target")

#: Adds `weight` times a `Reduction` of `count` rows of `source`, `spacing` apart, to `target`. The
#: target advances `stride` rows a step. With a `high` step, the trapezoidal rule from `low` to
#: there weights the steps. The kind `record` instead keeps a running maximum, and clears `source`.
#: So does `peak`, with the parabolas through the two steps before, which it keeps beyond `source`.
#: `passage` gives the time at which `source` comes within `shift` x its roughness of 0. It keeps
#: those steps too, then whether it has passed, and its roughness squared over `memory` steps.
REDUCTION = _record("kind count spacing stride memory", "source target", "weight low high shift")
Reduction = IntEnum("Reduction", "entries squares sum sum_of_squares largest record peak passage")

#: A cell average: `target` gets the mean of `program`, run in place on `points` rows of `values`,
#: at `u` + offset x `slopes` for each of `parts` `offsets`. `slopes` gets u's change across each
#: cell, from its `neighbours`: the rows before and after the cell in each of `dimensions`.
CELLS = _record(
    "points parts dimensions", "program run_program u values slopes target offsets neighbours"
)

#: A call of `routine` with (record, the step's normals, the step's number).
CALL = _record("", "routine record")

#: A product with a sparse matrix of `count` rows, into `target`. Row k has the entries up to
#: `ends[k]`: their `weights`, and the addresses of the rows that they multiply. Those count from
#: the step's normals if it `reads_normals`, and so does the target if it `writes_normals`.
SPARSE = _record("count reads_normals writes_normals", "ends sources weights target")

#: A list of `calls` within another. It is run on each of `count` addresses of `normals`, or else on
#: the step's own; and with the number `step`, unless that is negative.
NESTED = _record("count step", "calls normals")

#: One step for one mode, with d the drift's unscaled transform and z the step's normal number:
#:     x <- gain x + drift_weight d + forcing + (amplitude + coupling source) z
#:     y <- y_gain y + drift_weight d + forcing + y_leak x
MODE = _record(reals="gain drift_weight forcing amplitude coupling y_gain y_leak")

#: A term of multiplicative noise: `weights[k]` times what `program` leaves in `scratch`.
RESPONSE = _record("", "program weights")

#: A noise term's Milstein term on `count` modes, with j = k + `shift`, times any `program` result:
#:     weights[k] (amplitude + coupling source)[j] (z[k] z[j] - means[k])
MILSTEIN = _record("count shift", "program weights means")

#: A Sobol generator of `count` dimensions, with `directions` stored digit by digit. Each SIMD group
#: of scrambles has its current index in `numbers`, that index shuffled in `taken`, and its `points`
#: (the XOR of those bits' directions); and scrambling `words`: a row a dimension, one to shuffle.
SOBOL = _record("count is_uniform", "directions points taken numbers words places scratch")

#: A Brownian bridge. `count` rows from `first` on are pseudo-random, and `sobol` then overwrites
#: some rows. Each of the `splits` is two row numbers and the address of their `width` rotations.
BRIDGE = _record("first count split_count width", "splits sobol draw_normals draw_sobol")

#: A quantity read at listed times: the `calls` that read it, and `slots`, which gives each of the
#: difference's output times its position among the quantity's own times, or -1.
LISTED = _record("", "calls slots")

#: A listed time, which lies `length` into the fine step number `step`. With blocks, `calls`
#: do all that is due then. If it `is_bridged`, the difference's `output_bridge` gets new normals.
DENSE_OUTPUT = _record("step is_bridged", "calls", "length")

#: A Runge-Kutta stepper of `count` stages. `xs` and `ys` keep, for each mode, the step's start and
#: each stage's drift. That is `slope` x + `forcing` + `factors` times the rows of `drift`, which
#: the calls of `drifting` renew. `noise` has the step's noise term, and then its bridge's. A
#: stage's `StageWeights` are `count` + 3 lines of `padded` `weights`. A dense-output step of
#: `length` makes `short_weights` from the `tableau`: each node, and three weights for each drift.
#: It reads `groups` rows of `rates` and `noise_rates`, with a mode in each lane. Where each sample
#: has its own rates, a lane is a sample, and all weights are rows that are made in that way.
#: The row `elapsed` has the share of a whole step at which a stage's drift is taken.
RUNGE_KUTTA = _record(
    "count size padded groups",
    "x y xs ys drift drifting factors forcing noise weights short_weights tableau "
    "rates noise_rates elapsed take_stages",
    "slope control length tau bridge_sign",
)
#: One of the coupled solutions, whose state has `size` rows. It takes a step of length `tau` every
#: `stride` fine steps, on the antithetic path if it `is_antithetic`. Its `milstein` terms go in
#: `terms`. `y` is x less its control variate. Its lists of calls each end in a 0: `starting` works
#: out what the sample keeps, and adds to x; `drifting` fills `drift`; `diffusing` fills
#: `noise_term`, which replaces the normals; `watching` reads quantities at every step, and `ending`
#: at the end. With blocks, `stepping` takes a whole step. An absent list's address is 0.
SOLUTION = _record(
    "size stride is_antithetic shift response_count milstein_count listed_count",
    "x y start_mean table responses milstein terms starting drifting diffusing watching "
    "ending listed drift noise_term runge_kutta stepping",
    "tau",
)

#: A difference of `size` normals a step. `noise` has `padded` rows for the initial value and each
#: of `noise_steps` steps (all steps, with a `bridge`). `reflection` maps two steps' normals to
#: `antithetic`. `midpoints` has `padded` bridge normals of a fine step, and as many of a coarse
#: one, by `coarse_bridge`. `parameters` has a row for each random input, and the row `whole` is 1
#: except for a part of a step. The solutions add to `sum_count` rows of `sums`, and after the calls
#: of `closing` the first `outputs` rows are the result. `dense_outputs` ends in a sentinel. Dense
#: output needs the eigenvalues as `rates`, the `noise_rates`, the `normal_rates`, and `spare` lines
#: of `longest` rows. The last 4 addresses are routines. A solution that ends with a coefficient
#: above the `limit` has blown up. The exact normals of blocks are coupled by calls, and `size` is
#: then 0: by `bisecting` after a bridge is drawn, and at each step by one of `coupling`'s three.
DIFFERENCE = _record(
    "steps size padded noise_steps solution_count parameter_count random_start controlled "
    "sum_count outputs longest",
    "solutions parameters start_std decay noise scratch source sums closing "
    "bridge reflection antithetic midpoints coarse_bridge whole dense_outputs rates noise_rates "
    "normal_rates spare output_bridge bisecting coupling "
    "draw_normals draw_path run_program take_dense_output",
    "limit",
)


def aligned_rows(count: int, allocate: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array (count, WIDTH), each row on a cache line of its own, as vector loads need."""
    memory = allocate((count + 1) * WIDTH)
    skip = -memory.ctypes.data % (8 * WIDTH) // 8
    return memory[skip : skip + count * WIDTH].reshape(count, WIDTH)
