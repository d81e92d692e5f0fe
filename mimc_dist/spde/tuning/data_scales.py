"""The scales of a problem's data: which modes carry its initial condition, forcing and noise.

Initial data, forcing or noise in high modes is invisible to coarse solutions, whose differences
are then zero without having converged. The same holds for steps too long to see the modes that
matter relax. Such levels must be crossed before any decay is believed.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula.calculus import expanded
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import U, apply
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.equation import MAX_MODES, SEARCHED_MODES, Equation, ModeParameters
from mimc_dist.spde.scheme.block_spectrum import frequencies, mode_rates
from mimc_dist.spde.scheme.galerkin import truncate
from mimc_dist.spde.scheme.projection import TYPICAL_U, Projection, project, roughly_projected
from mimc_dist.spde.scheme.propagator import Propagator

#: The least share of a spectrum's energy that counts as a feature, and not as rounding.
_FAINTEST = 1e-12
#: A single coefficient with less than this share of the energy is a rounding error.
_ROUNDED = 1e-24
#: A formula in t is sampled at this many positions, and at this many times.
_WATCHED_PLACES, _WATCHED_TIMES = 16, 2**15
#: The fraction of a function's energy that counts as its bulk, in `_bulk`.
_BULK = 0.95
#: A mode beyond the search is a feature at this many times the last searched octave's peak energy.
_RISE = 2.0
#: For a quantity read at every step, the most decay times of the initial condition in one step.
_DECAY_TIMES = 4


class DataScales(NamedTuple):
    """The modes and steps that resolve a problem's data.

    `isolated_mode` is the last mode after a spectral gap; `eigenvalue` the fastest dominant mode's.
    """

    modes: int
    isolated_mode: int
    eigenvalue: float
    #: The last mode with a negative eigenvalue, and the steps that resolve the formulas in time.
    growing: int
    steps: int
    warnings: list[str]
    #: The eigenvalue, and the number of modes, up to which they hold the bulk of the start.
    start_rate: float
    start_modes: int
    #: The highest frequency of the waves that carry the data; 0 for a diagonal linear part.
    frequency: float


def find_data_scales(equation: Equation, slope: float) -> DataScales:
    """Find the modes and steps that resolve the data. The drift's typical `slope` offsets A."""
    fields, basis = equation.fields, equation.basis
    if not basis.has_space:
        rate = max(float(mode_rates(equation, 1).speed.max()), 0.0)
        is_watched = any(each.is_read_at_every_step for each in equation.quantities.values())
        steps = math.ceil(is_watched * equation.final_time * rate / _DECAY_TIMES)
        steps, frequency = max(steps_to_follow(equation), steps), frequencies(equation, 1).max()
        return DataScales(1, 1, rate, 0, steps, [], rate, 1, float(frequency))
    shapes = [(j, *shape) for j in range(len(fields)) for shape in _shapes(equation, j)]
    starts = [(equation.typical(field.start), field.basis) for field in fields if field.start]
    given = [(start, project(start, own, equation)) for start, own in starts]
    given += [each[1:] for each in shapes]

    def beyond(modes: int) -> list[str]:
        keys = [formula.key for formula, shape in given if _goes_beyond(shape, modes)]
        return keys + list(_spectra_beyond(equation, modes))

    searched = MAX_MODES // 8 if beyond(SEARCHED_MODES) else SEARCHED_MODES
    warnings = [
        f"{key} varies on a scale too fine to be found, so the estimate may leave that "
        "part out, and its error with it. Smooth the function, or shrink the box."
        for key in beyond(searched)
    ]

    whole, time = truncate(equation, searched), equation.final_time
    spectrum, (decay, speed, felt, _) = whole.spectrum, mode_rates(equation, searched)
    linear = Propagator.of(spectrum._replace(eigenvalues=felt), max(slope, 0), least=0)
    response, noise = linear.phi(time), linear.variance(time)
    is_plain = equation.is_affine and equation.is_the_papers
    is_plain = is_plain and all(each.time == "final" for each in equation.quantities.values())
    is_plain = is_plain and not equation.noise_terms
    # A start that has died away may still have left its mark, unless the equation is that plain.
    survival = linear.exponential(time) if is_plain else response
    # A constant in the start must not drown the rest, which it need not affect at all.
    varies = equation.varies(searched)
    start = varies * whole.typical_start**2 + spectrum.start_std**2
    start *= start > _ROUNDED * (whole.typical_start**2).sum()
    of_states = [noise, start * survival**2]
    of_states += [zeta**2 * noise * noise.max() for zeta in spectrum.coefficients]
    rates, count = speed.reshape(searched, -1), len(fields)
    energies = [(j, energy[j::count]) for energy in of_states for j in range(count)]
    energies += [(j, (shape.leading(searched) * response[j::count]) ** 2) for j, _, shape in shapes]
    for j, field in enumerate(fields):
        walls = (whole.projected(Formula("", shape), field.basis) for _, shape in field.lifting)
        energies += [(j, each**2 * (each**2 > _ROUNDED * (each**2).sum())) for each in walls]
    energies = [(j, energy) for j, energy in energies if energy.any()]

    isolated = max((_last_isolated(energy) for _, energy in energies), default=1)
    growth = -decay.reshape(searched, -1)
    is_growing = growth > np.maximum(growth[-1] + 1 / time, 0) * (growth[-1] > 0)
    growing = int(np.flatnonzero(is_growing.any(axis=1)).max(initial=-1)) + 1
    needs = [_last_rise(energy, basis.dimensions + 1) for _, energy in energies]
    needs += [quantity.modes for quantity in equation.quantities.values()]
    needs += [term.shift + 1 for term in equation.noise_terms if term.shift < searched]
    needs += [_bulk(_variation(each, searched)) for _, f, each in shapes if not f.is_traced]
    # The noise that a narrow g lets in comes from modes as fine as g, however fast those decay.
    for j, formula, shape in shapes:
        if formula in map(equation.shape, fields[j].gs):
            let_in = shape.leading(searched) ** 2 * spectrum.variances[j::count]
            needs.append(_last_rise(let_in, basis.dimensions + 1))
    needs += _modes_for_coefficients(equation, searched)
    fastest = float(max((rates[np.argmax(energy), j] for j, energy in energies), default=0.0))
    steps, start_rate = steps_to_follow(equation), 0.0
    for j, energy in enumerate(start.reshape(searched, count).T):
        start_rate = max(start_rate, float(rates[_bulk(energy) - 1, j]) * bool(energy.any()))
        if energy.any() and any(q.is_read_at_every_step for q in equation.quantities.values()):
            # What the start does before it decays counts, and long steps would all pass over it.
            needs.append(rank := _last_rise(energy, basis.dimensions + 1))
            steps = max(steps, math.ceil(time * rates[rank // 2, j] / _DECAY_TIMES))
    turning = frequencies(equation, searched).reshape(searched, count)
    needs += _resonant_modes(equation, turning, is_forced=bool(shapes))
    modes, warnings = max(*needs, math.ceil(isolated / 4), growing + 1), [*dict.fromkeys(warnings)]
    frequency = max((turning[: _carrying(energy), j].max() for j, energy in energies), default=0)
    bulk = start_rate, max(map(_bulk, start.reshape(searched, count).T))
    return DataScales(modes, isolated, max(fastest, 0), growing, steps, warnings, *bulk, frequency)


def _carrying(energy: Floats) -> int:
    """The number of leading modes with the bulk of the `energy`, and with any peak beyond a gap."""
    return max(_bulk(energy), _last_isolated(energy))


def _resonant_modes(equation: Equation, turning: Floats, *, is_forced: bool) -> Iterator[int]:
    """The last mode that resonates: its frequency, in `turning`, is one that the formulas have."""
    steps = steps_to_follow(equation) if turning.any() else 0
    for own in turning.T if is_forced or steps > 1 else ():
        highest = max(np.pi * steps / 2 / equation.final_time, own.min())
        if own[-1] > highest:
            yield int(np.flatnonzero(own <= highest)[-1]) + 1


def _modes_for_coefficients(equation: Equation, searched: int) -> Iterator[int]:
    """The modes that resolve each diffusivity, and that give each series its dominant terms."""
    memory, free = equation.basis.dimensions + 1, equation.basis.with_free_walls()
    for formula in (each for field in equation.fields for each in field.diffusivities):
        logarithm = Formula(formula.key, apply("log", equation.shape(formula).tree))
        with suppress(InputError):
            shape = roughly_projected(logarithm, free, equation.memo)
            yield _last_rise(_variation(shape, searched), memory)
    for series in (*equation.noises, *equation.random_fields):
        basis, is_a_field = series.basis, series in equation.random_fields
        if basis and (is_a_field or basis.share < math.prod(basis.stretch)):
            variances = series.variances(**basis.far_variables(np.arange(1.0, searched + 1)))
            yield _last_rise(variances, memory) // basis.share


def _spectra_beyond(equation: Equation, modes: int) -> Iterator[str]:
    """The keys of the noise and initial spectra that rise again beyond the first `modes`."""

    def energies(spectrum: ModeParameters) -> Floats:
        noise = Propagator.of(spectrum).variance(equation.final_time)
        each = noise, spectrum.start_mean**2, spectrum.start_std**2
        return np.stack(each, axis=1).reshape(-1, len(equation.fields), len(each))

    ranks, far = equation.far_modes
    last = energies(truncate(equation, modes).spectrum)[modes // 2 :].max(axis=0)
    for j, kind in np.argwhere((energies(far)[ranks > modes] > _RISE * last).any(axis=0)):
        field = equation.fields[j]
        yield (field.variances, field.start_mean, field.start_std)[kind].key


def steps_to_follow(equation: Equation) -> int:
    """The number of steps that resolves the formulas' variation in t, which fewer average out."""
    rng, steps = np.random.default_rng(0), 1
    places = rng.random((equation.basis.dimensions, _WATCHED_PLACES, 1))
    given = dict(zip(COORDINATES, (places.T * equation.basis.lengths).T, strict=False))
    given["t"] = (np.arange(_WATCHED_TIMES) + 0.5) * equation.final_time / _WATCHED_TIMES
    for formula in equation.of_the_solution():
        if "t" in formula.names:
            local = Formula(formula.key, equation.at_a_point(expanded(formula.tree)))
            values = np.nan_to_num(local(u=TYPICAL_U, **given), posinf=0, neginf=0)
            waves = np.fft.rfft(np.hstack([values, values[:, ::-1]]))[:, :_WATCHED_TIMES]
            energy = (abs(waves) ** 2).sum(axis=0)
            steps = max(steps, 2 * _last_rise(energy, 2), 2 * _last_isolated(energy))
    return steps


def _shapes(equation: Equation, j: int) -> Iterator[tuple[Formula, Projection]]:
    """Project field j's f and g, and each phi, as functions of position at two fixed u."""
    field = equation.fields[j]
    for given in filter(None, (field.drift, *field.gs, *equation.phis)):
        if (formula := equation.shape(given)).names - {U}:
            # Away from u = 0 a formula multiplies the solution, and need not vanish at the walls.
            for u, basis in ((0.0, field.basis), (TYPICAL_U, field.basis.with_free_walls())):
                with suppress(InputError):
                    yield formula, project(formula, basis, equation, u)


def _goes_beyond(shape: Projection, modes: int) -> bool:
    """Whether a function has more energy beyond `modes` than a decaying tail would (Parseval)."""
    energy = shape.leading(modes) ** 2
    return bool(shape.energy - energy.sum() > 10 * energy[modes // 2 :].sum() + 1e-3 * shape.energy)


def _last_rise(energy: Floats, memory: int) -> int:
    """The last mode of the last octave with more energy than each of `memory` octaves before."""
    edges = [0, *(2**octave for octave in range(int(math.log2(len(energy)))))]
    octaves = np.add.reduceat(energy, edges)
    least, ranks = _FAINTEST * octaves.sum(), range(1, len(octaves))
    rises = [2**j for j in ranks if octaves[j] > max(least, *octaves[max(j - memory, 0) : j])]
    return max(rises, default=1)


def _last_isolated(energy: Floats) -> int:
    """The last mode with energy after half an octave of nearly none; 1 if there is no gap."""
    later = np.append(np.cumsum(energy[::-1])[::-1], 0)  # summed from the small end
    before = later[(np.arange(len(energy)) / 1.4).astype(int)] - later[:-1]
    ranks = np.flatnonzero((energy > _FAINTEST * later[0]) & (before < 1e-4 * energy))
    return int(ranks[-1]) + 1 if len(ranks) else 1


def _variation(shape: Projection, modes: int) -> Floats:
    """A projection's squared coefficients, with the constant mode and rounding errors zeroed."""
    energy = shape.leading(modes) ** 2
    return np.asarray(
        energy * (shape.basis.modes(modes).w > 0) * (energy > _ROUNDED * energy.sum())
    )


def _bulk(energy: Floats) -> int:
    """The number of leading modes that contain the share `_BULK` of the `energy`."""
    total = np.cumsum(energy)
    return int(np.searchsorted(total, _BULK * total[-1])) + 1
