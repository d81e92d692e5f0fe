"""Hints for mistakes in a problem's keys: the names that newcomers try, and advice for each."""

import re
from typing import Any

POINTWISE_NOISE = (
    'for noise of the form g(u(x)) dW, write g = "..." under [noise]. [[noise.multiplicative]] is '
    "another equation, whose response is a function of one coefficient"
)
_WALLS = (
    'it lists conditions such as "u = 1 at x = 0". Walls that it does not name follow space.basis, '
    "which is dirichlet, neumann or periodic"
)
_DIFFUSION = 'the term c * u_xx, or c times the Laplacian, is eigenvalues = "c * w^2"'
_VARIANCES = (
    'they are the eigenvalues of the noise\'s covariance, such as "k^-2", and variances = 1 is '
    "space-time white noise"
)
_SYSTEM = (
    "a system has a table for each field, such as [fields.u] and [fields.v], with its own "
    "eigenvalues, f, variances, g and initial"
)
_ONE_MOTION = "for one Brownian motion over the whole box, write scalar = true in its place"

#: For each key: the names that people try instead, and any advice to add to the error.
KEYS = {
    "final_time": ("T t_end t_final t_max tend tfinal tmax end_time horizon", ""),
    "equation": ("equations pde spde sde model", 'it reads like "du = (u_xx - u^3) dt + dW"'),
    "boundary": ("boundary boundaries boundary_condition boundary_conditions bc bcs walls", _WALLS),
    "space.lengths": (
        "L length domain interval box size dimension dimensions dim",
        "[2, 1] is the rectangle of x from 0 to 2 and y from 0 to 1",
    ),
    "space.eigenvalues": ("A operator diffusion diffusivity viscosity laplacian", _DIFFUSION),
    "drift.f": ("reaction nonlinearity forcing source rhs", "it is the drift less -A u"),
    "noise.variances": ("Q spectrum variance mu white", _VARIANCES),
    "noise.covariance": ("kernel correlation", 'it is a formula in the distance, as "exp(-r)"'),
    "noise.g": ("sigma amplitude strength intensity", "or beside `equation`, its factor on dW"),
    "initial.function": (
        "u0 u_0 x0 x_0 ic init initial_condition initial_value initial_data start",
        "it is a formula in x",
    ),
    "fields": ("u v system species", _SYSTEM),
    "quantity.phi": (
        "qoi observable functional integrand payoff",
        'kind = "integral" integrates it',
    ),
    "quantity.at": ("point points position location", 'it goes with kind = "points"'),
    "quantity.derivative": ("sensitivity gradient wrt diff", "it names a fixed parameter"),
    "quantity.tol": (
        "tolerance eps epsilon rmse",
        "it is the RMS error, and rel_tol is a relative one",
    ),
}


def about_formula(key: str, given: object) -> str:
    """Advice on what the unreadable formula `given` at `key` was probably meant as; or empty."""
    if not isinstance(given, str):
        has_formulas = isinstance(given, list) and any(isinstance(each, str) for each in given)
        is_several = has_formulas or isinstance(given, dict)
        return _SYSTEM if is_several and not key.endswith("phi") else ""
    if key.endswith("variances") and re.search("scalar|brownian|single", given, re.I):
        return _ONE_MOTION
    if key.endswith("variances") and re.search("white", given, re.I):
        return "for space-time white noise, write variances = 1"
    if key.endswith("covariance") and re.search(r"\b(?:[kwxy]|lambda)\b", given):
        return "a covariance is a formula in the distance r, and variances are one in k and w"
    if key.endswith("eigenvalues") and re.search(r"lapl|\bu\b|u_xx|delta|\u0394", given, re.I):
        return _DIFFUSION
    if key.startswith(("equation", "boundary")):
        return ""
    is_of_modes = key.startswith("noise.multiplicative") or key.endswith("variances")
    foreign = "[xyz]" if key.endswith("response") else "[uxyz]" if is_of_modes else "dW"
    if re.search(rf"\b(?:dW|{foreign})\b", given):
        return "give g alone, with no dW" if key.endswith(".g") else POINTWISE_NOISE
    return ""


def refuse_intervals(given: list[Any]) -> list[Any]:
    """Refuse `space.lengths` written as intervals, such as [0, 1] or [[0, 1], [0, 2]]."""
    sides = given if given and all(isinstance(each, list | tuple) for each in given) else [given]
    if not all(len(side) == 2 and type(side[0]) in (int, float) for side in sides):
        return given
    is_rising = all(isinstance(high, str) or _is_above(low, high) for low, high in sides)
    if not is_rising or (sides[0] is given and given[0] > 0):
        return given
    ends = ", and ".join(f"{x} = {list(side)!r:.80}" for x, side in zip("xyz", sides, strict=False))
    raise ValueError(
        f"it takes the length of each side, and not its two ends. Write {ends} in its place"
    )


def _is_above(low: float, high: object) -> bool:
    return isinstance(high, int | float) and -1e300 < low < high < 1e300
