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
from mimc_dist.spde.equation import Equation
from mimc_dist.spde.projection import project
from mimc_dist.spde.truncation import decay_integral, truncate

#: Features are looked for in this many modes.
SEARCHED_MODES = 2**14
#: The least share of a spectrum's energy that counts as a feature, and not as rounding.
_FAINTEST = 1e-12


class Features(NamedTuple):
    """The modes needed to reach the last feature, and the eigenvalue of the fastest main one."""

    modes: int
    eigenvalue: float


def find_features(equation: Equation, slope: float) -> Features:
    """`slope` is the drift's typical one, which offsets the damping by A."""
    whole = truncate(equation, SEARCHED_MODES)
    spectrum, time = whole.spectrum, equation.final_time
    damping = np.maximum(spectrum.eigenvalues - max(slope, 0), 0)
    response = decay_integral(damping, time)
    energies = [spectrum.variances * decay_integral(2 * damping, time)]
    is_plain = equation.affine_drift and not (equation.noise_terms or equation.quantity.over_time)
    # A start that has died away may still have left its mark, unless the equation is that plain.
    survival = np.exp(-damping * time) if is_plain else response
    energies.append((whole.start_mean**2 + spectrum.start_std**2) * survival**2)
    energies += [(shape * response) ** 2 for shape in _shapes(equation)]
    energies += [zeta**2 * energies[0] * energies[0].max() for zeta in spectrum.coefficients]
    energies = [energy for energy in energies if energy.any()]
    modes = max((_last_rise(e, equation.basis.dimensions + 1) for e in energies), default=1)
    shifts = [term.shift for term in equation.noise_terms if term.shift < SEARCHED_MODES]
    peaks = [spectrum.eigenvalues[np.argmax(energy)] for energy in energies]
    return Features(max(modes, 1 + max(shifts, default=0)), float(max(peaks, default=0.0)))


def _shapes(equation: Equation) -> Iterator[Floats]:
    """Spectra of the drift and the integrand, as functions of position, at a few values of u."""
    for formula in (equation.drift, equation.quantity.phi):
        if formula and formula.names - {"u"}:
            # Away from u = 0 a formula multiplies the solution, and need not vanish at the walls.
            own = equation.basis
            free = replace(own, kind="cosine") if own.kind == "sine" else own
            for u, basis in ((0.0, own), (0.7, free)):
                with suppress(InputError):
                    yield project(formula, basis, u).leading(SEARCHED_MODES)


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
