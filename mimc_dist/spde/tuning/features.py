"""Where in the spectrum a problem's data live.

A start, a forcing or a noise in high modes is invisible to coarse solutions, whose differences
are then zero without having converged. The same holds for steps too long to see the modes that
matter relax. Such levels must be crossed before any decay is believed.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mimc_dist.arrays import Floats
from mimc_dist.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.spde.model.equation import MAX_MODES, SEARCHED_MODES, Equation
from mimc_dist.spde.scheme.projection import TYPICAL_U, Projection, project
from mimc_dist.spde.scheme.truncation import decay_integral, truncate

#: The least share of a spectrum's energy that counts as a feature, and not as rounding.
_FAINTEST = 1e-12
#: A quadrature error above this share of the tolerance gets a warning.
_NOTICEABLE = 0.3


class Features(NamedTuple):
    """`modes` reach the last feature; `isolated_mode` is the last that follows a gap in the
    spectrum, and `eigenvalue` is that of the fastest main mode.
    """

    modes: int
    isolated_mode: int
    eigenvalue: float
    warnings: list[str]


def find_features(equation: Equation, slope: float) -> Features:
    """`slope` is the drift's typical one, which offsets the damping by A."""
    shapes = list(_shapes(equation))
    given = [(equation.start, project(equation.start, equation.basis))] if equation.start else []
    searched = SEARCHED_MODES
    if any(_goes_beyond(shape, searched) for _, shape in given + shapes):
        searched = MAX_MODES // 8
    warnings = [
        f"{formula.key} varies on a scale too fine to be found, so the estimate may leave that "
        "part out, and its error with it. Smooth the function, or shrink the box."
        for formula, shape in given + shapes
        if _goes_beyond(shape, searched)
    ]

    whole, time = truncate(equation, searched), equation.final_time
    spectrum = whole.spectrum
    damping = np.maximum(spectrum.eigenvalues - max(slope, 0), 0)
    response = decay_integral(damping, time)
    noise = spectrum.variances * decay_integral(2 * damping, time)
    is_plain = equation.affine_drift and not (equation.noise_terms or equation.quantity.over_time)
    # A start that has died away may still have left its mark, unless the equation is that plain.
    survival = np.exp(-damping * time) if is_plain else response
    energies = [noise, (whole.start_mean**2 + spectrum.start_std**2) * survival**2]
    energies += [(shape.leading(searched) * response) ** 2 for _, shape in shapes]
    energies += [zeta**2 * noise * noise.max() for zeta in spectrum.coefficients]
    energies = [energy for energy in energies if energy.any()]

    isolated = max(map(_last_isolated, energies), default=1)
    needs = [_last_rise(energy, equation.basis.dimensions + 1) for energy in energies]
    needs += [term.shift + 1 for term in equation.noise_terms if term.shift < searched]
    needs += [_bulk(shape.leading(searched) ** 2) for formula, shape in shapes if not formula.tree]
    peaks = [spectrum.eigenvalues[np.argmax(energy)] for energy in energies]
    modes = max(*needs, math.ceil(isolated / 4), 1)
    return Features(modes, isolated, float(max(peaks, default=0.0)), list(dict.fromkeys(warnings)))


def quadrature_warnings(equation: Equation, tol: float) -> Iterator[str]:
    """A jump in a given function leaves an error that no refinement sees."""
    for formula in equation.projected_formulas:
        with suppress(InputError):
            u = TYPICAL_U if "u" in formula.names else 0.0
            if (error := project(formula, equation.basis, u).error) > max(_NOTICEABLE * tol, 1e-9):
                yield (
                    f"{formula.key} could be integrated only to about {error:.1e}, as happens "
                    "where a function jumps. The error estimate leaves that out; smooth the jump "
                    "to remove it."
                )


def _shapes(equation: Equation) -> Iterator[tuple[Formula, Projection]]:
    """The drift and the integrand, as functions of position, at a few values of u."""
    for formula in (equation.drift, equation.quantity.phi):
        if formula and formula.names - {"u"}:
            # Away from u = 0 a formula multiplies the solution, and need not vanish at the walls.
            own = equation.basis
            free = own if own.is_periodic else replace(own, kind="cosine")
            for u, basis in ((0.0, own), (TYPICAL_U, free)):
                with suppress(InputError):
                    yield formula, project(formula, basis, u)


def _goes_beyond(shape: Projection, modes: int) -> bool:
    """Whether Parseval's identity leaves more for later modes than a decaying tail would hold."""
    energy = shape.leading(modes) ** 2
    return bool(shape.energy - energy.sum() > 10 * energy[modes // 2 :].sum() + 1e-3 * shape.energy)


def _last_rise(energy: Floats, memory: int) -> int:
    """The end of the last octave of ranks with more energy than each of the `memory` before."""
    edges = [0, *(2**octave for octave in range(int(math.log2(len(energy)))))]
    octaves = np.add.reduceat(energy, edges)
    rises = [
        2**j
        for j in range(1, len(octaves))
        if octaves[j] > max(_FAINTEST * octaves.sum(), *octaves[max(j - memory, 0) : j])
    ]
    return max(rises, default=1)


def _last_isolated(energy: Floats) -> int:
    """The last rank with energy after half an octave of nearly none."""
    later = np.append(np.cumsum(energy[::-1])[::-1], 0)  # summed from the small end
    before = later[(np.arange(len(energy)) / 1.4).astype(int)] - later[:-1]
    ranks = np.flatnonzero((energy > _FAINTEST * later[0]) & (before < 1e-4 * energy))
    return int(ranks[-1]) + 1 if len(ranks) else 1


def _bulk(energy: Floats) -> int:
    """The modes that hold nearly all of the variation, which a grid of that size cannot miss."""
    total = np.cumsum(energy[1:])
    return int(np.searchsorted(total, 0.95 * total[-1] - _FAINTEST * energy[0])) + 1
