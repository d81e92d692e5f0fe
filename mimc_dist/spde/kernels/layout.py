"""What Python and the kernels agree on: the records of a difference, and formula opcodes.

A difference is a tree of records that refer to each other, and to arrays, by address. One compiled
entry point thus serves every problem, and nothing is marshalled inside the time loop.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from mimc_dist.arrays import Floats

#: Samples that a kernel advances together.
WIDTH = 8

#: Rows that a formula is evaluated on at a time; its registers then stay in the first cache.
CHUNK = 32


def _record(integers: str = "", addresses: str = "", reals: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in f"{integers} {addresses}".split()]
    return np.dtype(fields + [(name, "f8") for name in reals.split()], align=True)


#: Register 0 is u. `tables` holds values that vary by row but not by sample, such as position.
#: `run_rare_operation` is that routine's address, if the code needs it.
PROGRAM = _record("length", "code registers tables run_rare_operation")
INSTRUCTION = _record("op target a b c")

Op = IntEnum(
    "Op",
    "copy table add sub mul div sin cos tame sqrt abs neg "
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

#: Mode k sits at `places[k]` in a box of `box` coefficients. `front` and `back` are scratch rows.
GRID = _record("dimensions modes points box", "axes places front back")

#: One step for one mode, with d the drift's unscaled transform and z the step's normal number:
#:     x <- gain x + kick d + forcing + (amplitude + coupling source) z
#:     y <- y_gain y + kick d + forcing + y_leak x
MODE = _record(reals="gain kick forcing amplitude coupling y_gain y_leak")

#: A term of multiplicative noise: `weights[k] * program(x[k + shift])`.
RESPONSE = _record("shift", "program weights")

#: One of the coupled solutions, which takes a step of length `tau` every `stride` fine steps.
#: `y` is x less its control variate. `drift`, `phi` and `grid` are 0 where there is none.
#: `phi` is read at `parts` `offsets` in each cell. If several, u's change across the cell is put
#: in `rises`, from the rows of its `neighbours`: before and after it, along each axis in turn.
SOLUTION = _record(
    "modes stride shift response_count parts",
    "x y table responses grid drift phi offsets neighbours rises",
    "sign tau part_size",
)

#: `noise` holds `noise_steps` steps of `padded` rows. The quantity is `linear` (a sum of
#: coefficients, which `readout` maps to `outputs` numbers, unless it is 0) plus `scalar`.
#: The last four addresses are those of the routines, where the difference needs them.
DIFFERENCE = _record(
    "steps modes padded noise_steps solution_count random_start over_time controlled "
    "has_linear outputs",
    "solutions start_mean start_std decay noise drift source linear scalar readout output "
    "draw_normals run_program to_values to_coefficients",
    "square",
)


def aligned_rows(count: int, allocate: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array (count, WIDTH), each row on a cache line of its own, as vector loads need."""
    memory = allocate((count + 1) * WIDTH)
    skip = -memory.ctypes.data % (8 * WIDTH) // 8
    return memory[skip : skip + count * WIDTH].reshape(count, WIDTH)
