"""The choice of the coarsest level and the variance reductions, before a run draws its samples."""

import math
from dataclasses import replace

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.estimator.samples.moments import ROUNDING
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.model.normal_form import Field
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.steppers import EULER, STEPPERS
from mimc_dist.spde.tuning.antithetic_milstein import choose_coupling, has_a_slope
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.data_scales import find_data_scales
from mimc_dist.spde.tuning.gibbs_phenomenon import needs_filter, starts_to_filter
from mimc_dist.spde.tuning.pilots import Pilots
from mimc_dist.spde.tuning.sqrt_domains import check_domain
from mimc_dist.spde.tuning.stable_resolution import explore

#: The most work that pilots may take.
_MOST_WORK = 2**26
#: A control variate adds about this much to the cost of a sample.
_CONTROL_COST = 1.15
#: A fine solution, its antithetic partner and a coarse one cost this many times the first alone.
_TRIPLE_COST = 1.7
#: Dense output is not counted as work, so output times per coarsest step are kept below this + 1.
_TIMES_A_STEP = 2
#: An output time within the first step makes coarse levels agree, so their differences vanish. The
#: run refines past them if that time x the coupling rate (at least 1 / T) exceeds this.
_NOTICEABLE = 1e-3
#: A solution has blown up if it is this many times as large as any stable pilot.
_BLOWN_UP = 1e8
#: The audit aims for 1 / tau, and for a largest eigenvalue, of this many times the problem's
#: fastest rate.
_AUDIT_MARGIN = 4.0


def _root_work(values: Floats, size: tuple[int, int]) -> float:
    """The sqrt(variance x cost) of samples at resolution `size`; 0 if they vary by rounding."""
    with np.errstate(all="ignore"):
        variance = (values - values[0]).var(axis=0).sum()
        is_rounding = variance < ROUNDING**2 * (values[0] ** 2).sum()
        return 0.0 if is_rounding else math.sqrt(variance * math.prod(size))


def _costliest(
    equation: Equation, pilots: Pilots, size: tuple[int, int], quantities: list[Quantity]
) -> Equation:
    """The equation with only the quantity that seems to need most samples for its tolerance."""

    def need(quantity: Quantity) -> float:
        values = pilots.quantities(equation.observing(quantity), None, size)
        request = quantity.request
        tol = request.tolerance(math.sqrt((values**2).sum(axis=1).mean()) / request.averaging)
        root = _root_work(values, size) / request.averaging
        return float(np.nan_to_num(root / (tol or math.inf)))

    return equation.observing(max(quantities, key=need) if len(quantities) > 1 else quantities[0])


def _choose_slope(
    equation: Equation, pilots: Pilots, base: tuple[int, int], typical: float
) -> float | None:
    if equation.is_affine:
        return equation.affine_slope  # The control variate then removes all of the noise.
    if not equation.is_random:
        return None

    def root_work(slope: float | None) -> float:
        total = _root_work(pilots.quantities(equation, slope, base), base)
        # Each axis's first difference stands for the several that follow it.
        for finer in ((2 * base[0], base[1]), (base[0], 2 * base[1])):
            total += 3 * _root_work(pilots.quantities(equation, slope, finer, base), finer)
        return total**2 * (1.0 if slope is None else _CONTROL_COST)

    best, least = None, root_work(None)
    for slope in dict.fromkeys(float(f"{typical * f:.3g}") for f in (1.0, 1.15, 0.85, 0.5)):
        if (cost := root_work(slope)) < least:
            best, least = slope, cost
    return best


def _drop_levels(
    way: CoupledSolutions, pilots: Pilots, size: tuple[int, int], axis: int, *, is_antithetic: bool
) -> tuple[int, int]:
    """Refine along `axis` while a level and its correction cost more than the next level alone.

    All three are measured on the same noise, or under heavy tails luck would decide.
    """
    while way.equation.is_random and math.prod(size) < 2**16:
        finer = (2 * size[0], size[1]) if axis == 0 else (size[0], 2 * size[1])
        fine = Resolution(1, *finer)
        pair = way._replace(solutions=(fine, Resolution(-1, *size)))
        alone, correction = pilots.means(pair._replace(solutions=(fine,))), pilots.means(pair)
        paired = correction
        if is_antithetic and axis == 0:
            paired = math.sqrt(_TRIPLE_COST) * pilots.means(pair.antithetic())
        together = _root_work(alone - correction, size) + _root_work(paired, finer)
        if not 0 < _root_work(alone, finer) < 0.98 * together:
            break
        size = finer
    return size


def _may_be_narrow(field: Field) -> bool:
    """Whether g can vary on a far finer scale than the solution, and so couple distant modes."""
    if (g := field.pointwise_noise) is None:
        return False
    return not g.names.isdisjoint(COORDINATES) or (g.is_traced and not has_a_slope(g.tree))


def _undamped_modes(equation: Equation, rate: float) -> int:
    """The mode number beyond which A's eigenvalues exceed `rate`, in fields where they grow."""
    k = np.geomspace(1, MAX_MODES, MAX_MODES.bit_length())
    each = (field.eigenvalues(k=k, w=equation.basis.weyl(k)) for field in equation.fields)
    ranks = (k[rates < rate].max(initial=1) for rates in each if rates[-1] > rates[0])
    return int(max(ranks, default=1))


def tune(
    equation: Equation,
    steps: int | None = None,
    modes: int | None = None,
    *,
    is_the_papers: bool = False,
    control_variate: bool = False,
    antithetic: bool = False,
    milstein: bool = False,
    quasi_random: bool = False,
    budget: float = math.inf,
    seconds: float = math.inf,
) -> Tuning:
    """Choose the scheme, and any `steps` or `modes` not given, within `budget` and `seconds`."""
    pilots = Pilots(min(budget, _MOST_WORK), seconds)
    scheme = Tuning(
        0,
        0,
        sub_cells=True,
        stepper=EULER if is_the_papers else max(STEPPERS, key=lambda name: STEPPERS[name].order),
        late_damped=[j for j, each in enumerate(equation.fields) if _may_be_narrow(each)],
        filtered=[name for name, q in equation.quantities.items() if needs_filter(equation, q)],
        filtered_starts=starts_to_filter(equation),
    )
    equation = scheme.applied_to(equation)
    slopes, stable, lowest, resolved_modes, largest = explore(equation, pilots)
    for_times = 1 << (len(equation.times) // (_TIMES_A_STEP + 1)).bit_length()
    size, slope, scales = (steps or max(stable, for_times), modes or lowest), None, {}
    data = find_data_scales(equation, slopes.typical)
    resolved_modes = max(resolved_modes, data.modes)
    seen, quantities = (size[0], max(size[1], min(resolved_modes, 256))), equation.quantities
    linear = {name: each for name, each in quantities.items() if each.is_linear}
    if control_variate and linear:
        costliest = _costliest(equation, pilots, seen, list(linear.values()))
        slope = _choose_slope(costliest, pilots, seen, slopes.typical)
    for name, quantity in linear.items():
        if slope is not None and not equation.is_smooth(quantity):
            values = pilots.quantities(equation.observing(quantity), None, seen)
            scales[name] = math.sqrt((values**2).sum(axis=1).mean())
    costliest = _costliest(equation, pilots, seen, list(quantities.values()))
    paired_levels, has_terms = choose_coupling(costliest, pilots, slope, size, antithetic, milstein)
    typical = float(np.nan_to_num(slopes.typical, posinf=0, neginf=0))
    # Where the quantity jumps, Sobol points gain on a solution but not on the differences above
    # it, which take most of the work. They then cost as much as they save.
    (leading,) = costliest.quantities.values()
    with_sobol = quasi_random and equation.is_random
    with_sobol &= not (leading.jumps or leading.request.levels)
    way = CoupledSolutions(costliest, (), slope, has_terms, with_sobol, typical)
    for axis in (1, 0):
        if (steps, modes)[axis] is None:
            size = _drop_levels(way, pilots, size, axis, is_antithetic=paired_levels[0])

    # The drift and the multiplicative noise are all that a step does not treat exactly.
    spectrum = equation.spectrum(data.modes)
    noise = sum((zeta**2 * spectrum.variances).max() for zeta in spectrum.coefficients)
    noise += slopes.noise * spectrum.variances.max() / equation.basis.volume
    coupling = slopes.steepest + noise
    relaxation = data.eigenvalue / 4 if coupling > 1e-5 * data.eigenvalue else 0.0
    resolved_steps = math.ceil(equation.final_time * max(relaxation, slopes.steepest / 2, 1e-9))
    rate = max(coupling, 1 / equation.final_time)
    early = [equation.final_time / time for time in equation.times if rate * time > _NOTICEABLE]
    resolved_steps = max(resolved_steps, data.steps, *map(math.floor, early))
    domain = check_domain(equation, pilots, *seen)
    warnings, notes = [*data.warnings, *domain.warnings], []
    if size[0] < stable / 2:
        notes.append(
            f"hierarchy.steps = {size[0]} looks unstable for this drift, which makes the run "
            f"slow. Raise it to {stable}, or leave it out."
        )
    if size[1] < lowest:
        notes.append(
            f"hierarchy.modes = {size[1]} is too few: so coarse a solution leaves the range where "
            f"the drift is stable, which makes the run slow. Raise it to {lowest}, or leave it "
            "out."
        )
    if resolved_steps * resolved_modes > 2**26:
        resolved_steps = 2**26 // resolved_modes
        warnings.append(
            "The fastest modes that matter relax too quickly for the first levels to follow, "
            "so the bias in time may be underestimated. Raise hierarchy.steps to check it."
        )
    fastest = _AUDIT_MARGIN * min(max(slopes.undamped, rate), 1e30)
    far_steps = equation.final_time * max(fastest, _AUDIT_MARGIN * data.start_rate)
    return replace(
        scheme,
        steps=size[0],
        modes=size[1],
        slope=slope,
        resolved_steps=resolved_steps,
        resolved_modes=resolved_modes,
        work=pilots.work,
        warnings=warnings,
        coupling=float(coupling),
        isolated_mode=data.isolated_mode,
        scales={name: scale for name, scale in scales.items() if math.isfinite(scale)},
        noise_slope=slopes.noise if math.isfinite(slopes.noise) else 0.0,
        antithetic=paired_levels,
        milstein=has_terms,
        quasi_random=way.is_quasi_random,
        typical_slope=typical,
        own_scales=[math.ceil(far_steps), _undamped_modes(equation, fastest)],
        limit=_BLOWN_UP * largest or None,
        stable=[stable, lowest],
        notes=notes,
        converges_slowly=domain.converges_slowly,
    )
