"""The choice of the coarsest level and the variance reductions, before a run draws its samples."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.formula.tree import RandomField
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.blocks import with_blocks
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.model.normal_form import Field
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.block_spectrum import frequencies, mode_rates
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.steppers import STEPPERS
from mimc_dist.spde.tuning.antithetic_milstein import (
    choose_coupling,
    has_a_slope,
    has_milstein_terms,
)
from mimc_dist.spde.tuning.block_choice import do_blocks_pay
from mimc_dist.spde.tuning.cfl_limit import find_cfl_limit
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.collapse import check_for_collapse
from mimc_dist.spde.tuning.control_variate import choose_slope
from mimc_dist.spde.tuning.cost_model import (
    CostModel,
    Design,
    best_design,
    step_cost,
    tolerance_for,
)
from mimc_dist.spde.tuning.data_scales import DataScales, find_data_scales
from mimc_dist.spde.tuning.gibbs_phenomenon import (
    interface_warnings,
    needs_filter,
    parabolic_rate,
    starts_to_filter,
    wall_spike_warnings,
)
from mimc_dist.spde.tuning.pilots import Pilots, root_work
from mimc_dist.spde.tuning.regularity import has_inexact_waves
from mimc_dist.spde.tuning.sqrt_domains import check_domain
from mimc_dist.spde.tuning.stable_resolution import StableResolution, explore

#: The most work that pilots may take.
_MOST_WORK = 2**26
#: The most modes of the pilots that choose for a quantity; the most steps x modes of `resolved_at`.
_MOST_SEEN, _FINEST_RESOLVED = 256, 2**26
#: The order of the stepper that looks for a stable level, where the cost model may choose any.
_PILOTS_ORDER = 2
#: A fine solution, its antithetic partner and a coarse one cost this many times the first alone.
_TRIPLE_COST = 1.7
#: Dense output is not counted as work, so output times per coarsest step are kept below this + 1.
_TIMES_A_STEP = 2
#: An output time within the first step makes coarse levels agree, so their differences vanish. The
#: run refines past them if that time x the coupling rate (at least 1 / T) exceeds this.
_NOTICEABLE = 1e-3
#: The steps within a window, from which differences of an average over it prove something.
_STEPS_A_WINDOW = 2
#: A step that turns a wave through whole periods sees it stand still, and so may several levels in
#: a row. Differences prove something once a step turns it by at most this.
_RADIANS_A_STEP = 2.0
#: A solution has blown up if it is this many times as large as any stable pilot.
_BLOWN_UP = 1e8
#: The audit aims for 1 / tau, and for a largest eigenvalue, of this many times the problem's
#: fastest rate.
_AUDIT_MARGIN = 4.0


def _costliest(
    equation: Equation, pilots: Pilots, size: tuple[int, int], quantities: list[Quantity]
) -> Equation:
    """The equation with only the quantity that seems to need most samples for its tolerance."""

    def need(quantity: Quantity) -> float:
        values = pilots.quantities(equation.observing(quantity), None, size)
        return float(
            np.nan_to_num(root_work(values, size) / tolerance_for(quantity.request, values))
        )

    return equation.observing(max(quantities, key=need) if len(quantities) > 1 else quantities[0])


def _drop_levels(
    way: CoupledSolutions,
    pilots: Pilots,
    size: tuple[int, int],
    move: tuple[int, int],
    *,
    is_antithetic: bool,
    tol: float,
) -> tuple[int, int]:
    """Refine by `move` while a level and its correction cost more than the next level alone.

    All three are measured on the same noise, or under heavy tails luck would decide. A conserved
    quantity varies only by the scheme's error, ever less, so refining ends where it meets `tol`.
    """
    while way.equation.is_random and math.prod(size) < 2**16:
        finer = size[0] << move[0], size[1] << move[1]
        fine = Resolution(1, *finer)
        pair = way._replace(solutions=(fine, Resolution(-1, *size)))
        alone, correction = pilots.means(pair._replace(solutions=(fine,))), pilots.means(pair)
        paired = correction
        if is_antithetic and move[0]:
            paired = math.sqrt(_TRIPLE_COST) * pilots.means(pair.antithetic())
        together = root_work(alone - correction, size) + root_work(paired, finer)
        if not tol * math.sqrt(math.prod(finer)) < root_work(alone, finer) < 0.98 * together:
            break
        size = finer
    return size


def _may_be_narrow(field: Field) -> bool:
    """Whether g can vary on a far finer scale than the solution, and so couple distant modes."""
    if (g := field.pointwise_noise) is None:
        return False
    varies = any(name in COORDINATES or isinstance(name, RandomField) for name in g.names)
    return varies or (g.is_traced and not has_a_slope(g.tree))


def _undamped_modes(equation: Equation, rate: float) -> int:
    """The mode number beyond which A's eigenvalues exceed `rate`, in fields where they grow."""
    k = np.geomspace(1, MAX_MODES, MAX_MODES.bit_length())
    each = [field.eigenvalues(**equation.basis.far_variables(k)) for field in equation.fields]
    each = [*mode_rates(equation, k).barrier.reshape(len(k), -1).T] if equation.has_blocks else each
    ranks = (k[rates < rate].max(initial=1) for rates in each if rates[-1] > rates[0])
    return int(max(ranks, default=1))


def _untuned(equation: Equation) -> Tuning:
    """The choices that need no pilots, with no coarsest level yet."""
    return Tuning(
        0,
        0,
        sub_cells=True,
        sub_steps=True,
        grid_version=2,
        late_damped=[j for j, each in enumerate(equation.fields) if _may_be_narrow(each)],
        filtered=[name for name, q in equation.quantities.items() if needs_filter(equation, q)],
        filtered_starts=starts_to_filter(equation),
    )


def _stable_resolution(
    equation: Equation, pilots: Pilots, order: int | None, for_speed: bool
) -> tuple[StableResolution, list[str]]:
    """The coarsest stable level, and the steppers to choose from, of which the first found it."""
    is_free = for_speed and order is None and equation.affine_slope != 0
    is_free = is_free and not equation.is_exact_in_blocks
    # Only the most stable stepper is stable for a drift that turns the solution.
    turning = max(STEPPERS.values(), key=lambda each: each.stability).order
    turning *= bool(frequencies(equation, _MOST_SEEN).any() and not equation.is_exact_in_blocks)
    order = order or turning or 1
    names = [name for name, each in STEPPERS.items() if is_free or each.order == order]
    most_stable = max(names, key=lambda name: STEPPERS[name].stability)
    if for_speed and (found := find_cfl_limit(_stepped(equation, most_stable), pilots)):
        return found, [most_stable]
    if is_free and equation.has_nonlocal_drift and any(field.taming for field in equation.fields):
        # Taming bounds such a drift only loosely, and more stages then let a few paths run away.
        names = [name for name in names if STEPPERS[name].order <= _PILOTS_ORDER]
    names.sort(key=lambda name: abs(STEPPERS[name].order - (turning or _PILOTS_ORDER)))
    return explore(_stepped(equation, names[0]), pilots), names


def _stepped(equation: Equation, name: str) -> Equation:
    return replace(equation, stepper=STEPPERS[name])


def _with_scales(
    tuning: Tuning, equation: Equation, stable: StableResolution, data: DataScales
) -> Tuning:
    """The tuning, with the problem's own scales: where differences may begin to prove something."""
    # The drift and the multiplicative noise are all that a step does not treat exactly.
    slopes, spectrum, time = stable.slopes, equation.spectrum(data.modes), equation.final_time
    noise = sum((zeta**2 * spectrum.variances).max() for zeta in spectrum.coefficients)
    noise += slopes.noise * spectrum.variances.max() / equation.basis.volume
    coupling = slopes.steepest + noise
    is_coupled = coupling > 1e-5 * data.eigenvalue or equation.stiff_error
    relaxation = data.eigenvalue / 4 if is_coupled else 0.0
    rate, modes = max(coupling, 1 / time), max(stable.resolved_modes, data.modes)
    steps = math.ceil(time * max(relaxation, slopes.steepest / equation.stepper.stability, 1e-9))
    early = [time / each for each in equation.times if rate * each > _NOTICEABLE]
    windows = (each.window for each in equation.quantities.values() if each.window)
    early += [_STEPS_A_WINDOW * time / (high - low) for low, high in windows]
    steps, warnings = max(steps, data.steps, *map(math.floor, early)), list(data.warnings)
    is_watched = any(each.is_read_at_every_step for each in equation.quantities.values())
    if is_watched or equation.noises or not equation.is_exact_in_blocks:
        steps = max(steps, math.ceil(time * data.frequency / _RADIANS_A_STEP))
    if stable.is_cfl_limited:  # The steps must never lag behind the modes.
        steps = max(steps, stable.steps * modes // stable.modes)
    if steps * modes > _FINEST_RESOLVED:
        steps = _FINEST_RESOLVED // modes
        warnings.append(
            "The fastest modes that matter relax too quickly for the first levels to follow, "
            "so the bias in time may be underestimated. Raise hierarchy.steps to check it."
        )
    fastest = _AUDIT_MARGIN * min(max(slopes.undamped, rate), 1e30)
    far_steps = time * max(fastest, _AUDIT_MARGIN * data.start_rate)
    return replace(
        tuning,
        resolved_steps=steps,
        resolved_modes=modes,
        warnings=warnings,
        coupling=float(coupling),
        isolated_mode=data.isolated_mode,
        noise_slope=slopes.noise if math.isfinite(slopes.noise) else 0.0,
        typical_slope=float(np.nan_to_num(slopes.typical, posinf=0, neginf=0)),
        own_scales=[math.ceil(far_steps), _undamped_modes(equation, fastest)],
        limit=_BLOWN_UP * stable.largest or None,
        stable=[stable.steps, stable.modes],
    )


@np.errstate(all="ignore")
def _choose_design(
    equation: Equation,
    way: CoupledSolutions,
    pilots: Pilots,
    size: tuple[int, int],
    tuning: Tuning,
    steppers: list[str],
    is_given: bool,
) -> tuple[Design, tuple[int, int]]:
    """The fastest design and its coarsest level. If that level `is_given`, indices are mixed."""
    quantities = equation.quantities.values()
    # Several levels on one grid would agree on what is known only to a cell.
    least = float(any(each.is_in_cells for each in quantities))
    least = math.inf if is_given or not equation.basis.has_space else least
    model = CostModel(way, pilots, size, tuning)
    design = best_design(model.times(steppers, least))
    if design.modes_rate is not None and len(quantities) > 1:
        # A diagonal that suits the costliest quantity may give another far too few modes.
        ways = (way._replace(equation=equation.observing(each)) for each in quantities)
        models = (CostModel(each, pilots, size, tuning) for each in ways)
        design = best_design(*(each.times([design.stepper], least) for each in models))
    if not is_given and all(each.is_polynomial for each in quantities):
        size = model.cheap_start(design.stepper)
    return design, size


def _notes(size: tuple[int, int], stable: StableResolution) -> Iterator[str]:
    """Advice on a [hierarchy] that is coarser than the stable level."""
    if size[0] < stable.steps / 2:
        yield (
            f"hierarchy.steps = {size[0]} looks unstable for this drift, which makes the run "
            f"slow. Raise it to {stable.steps}, or leave it out."
        )
    if size[1] < stable.modes:
        yield (
            f"hierarchy.modes = {size[1]} is too few: so coarse a solution leaves the range where "
            f"the drift is stable, which makes the run slow. Raise it to {stable.modes}, or leave "
            "it out."
        )


def tune(
    equation: Equation,
    steps: int | None = None,
    modes: int | None = None,
    *,
    order: int | None = None,
    for_speed: bool = False,
    control_variate: bool = False,
    antithetic: bool = False,
    milstein: bool = False,
    quasi_random: bool = False,
    budget: float = math.inf,
    seconds: float = math.inf,
) -> Tuning:
    """Choose the scheme, and any `steps` or `modes` not given, within `budget` and `seconds`.

    Unless it is `for_speed`, the scheme has the paper's indices, and by default its stepper.
    """
    pilots = Pilots(min(budget, _MOST_WORK), seconds)

    # 1. Find a stable coarsest level, with blocks if they pay, and the problem's own scales.
    @cache
    def explored(blocks: bool) -> tuple[StableResolution, list[str], Tuning, Equation]:
        tuning = replace(_untuned(with_blocks(given) if blocks else given), blocks=blocks)
        own = tuning.applied_to(given)
        return *_stable_resolution(own, pilots, order, for_speed), tuning, own

    given, focusing = equation, check_for_collapse(equation, pilots)
    blocks = for_speed and do_blocks_pay(given, lambda blocks: explored(blocks)[0])
    stable, steppers, tuning, equation = explored(blocks)
    equation, typical = _stepped(equation, steppers[0]), stable.slopes.typical
    tuning = _with_scales(tuning, equation, stable, data := find_data_scales(equation, typical))
    for_times = 1 << (len(equation.times) // (_TIMES_A_STEP + 1)).bit_length()
    for_modes = stable.steps * (modes or 0) // stable.modes * stable.is_cfl_limited
    size = steps or max(stable.steps, for_times, for_modes), modes or stable.modes
    # No step may hold two times whose joint law is asked for, whatever [hierarchy] says.
    while size[0] * equation.closest_times < equation.final_time * (1 - 1e-9):
        size = 2 * size[0], size[1]
    if has_inexact_waves(equation) and not (modes or stable.is_cfl_limited):
        # What a level leaves out of the start never decays, so with less it solves another problem.
        size = size[0], max(size[1], min(1 << (data.start_modes - 1).bit_length(), _MOST_SEEN))
    seen = size[0], max(size[1], min(tuning.resolved_modes, _MOST_SEEN))
    seen = size if stable.is_cfl_limited else seen

    # 2. Choose the control variate.
    linear = {name: each for name, each in equation.quantities.items() if each.is_linear}
    slope, scales = None, {}
    if control_variate and linear and not equation.has_blocks:
        costliest = _costliest(equation, pilots, seen, list(linear.values()))
        slope = choose_slope(costliest, pilots, seen, typical)
    for name, quantity in linear.items():
        if slope is not None and not (equation.is_smooth(quantity) or quantity.request.derivative):
            values = pilots.quantities(equation.observing(quantity), None, seen)
            scales[name] = math.sqrt((values**2).sum(axis=1).mean())

    # 3. Choose the stepper, and mixed indices or the diagonal.
    costliest = _costliest(equation, pilots, seen, list(equation.quantities.values()))
    # Where the quantity jumps, Sobol points gain on a solution but not on the differences above
    # it, which take most of the work. They then cost as much as they save.
    (leading,) = costliest.quantities.values()
    tol = leading.request.tol or 0.0
    if leading.request.rel_tol or STATISTICS[leading.request.statistic].transform:
        tol = tolerance_for(leading.request, pilots.quantities(costliest, None, seen))
    with_sobol = quasi_random and equation.is_random
    with_sobol &= not (leading.jumps or leading.request.levels)
    has_terms = milstein and has_milstein_terms(equation)
    way = CoupledSolutions(costliest, (), slope, has_terms, with_sobol, tuning.typical_slope)
    design = Design(steppers[0], 1.0 if stable.is_cfl_limited else None)
    if not (modes or stable.is_cfl_limited):
        # This comes first, since it adds modes to every level of a diagonal, and so to its price.
        size = _drop_levels(way, pilots, size, (0, 1), is_antithetic=False, tol=tol)
    if for_speed and not stable.is_cfl_limited:
        is_given = bool(steps or modes)
        design, size = _choose_design(equation, way, pilots, size, tuning, steppers, is_given)
    if for_speed and (rate := parabolic_rate(equation)):
        design = design._replace(modes_rate=min(design.modes_rate or 1.0, round(rate, 2)))
    way = way._replace(equation=_stepped(costliest, design.stepper))

    # 4. Choose the coupling, and drop the coarse levels that do not pay.
    paired, has_terms = choose_coupling(
        way.equation, pilots, slope, size, antithetic, milstein, design.modes_rate
    )
    way = way._replace(milstein=has_terms)
    for move in ((1, 1), (1, 0)) if stable.is_cfl_limited else ((1, 0),):
        if not any(given and moves for given, moves in zip((steps, modes), move, strict=True)):
            size = _drop_levels(way, pilots, size, move, is_antithetic=paired[0], tol=tol)

    domain = check_domain(_stepped(equation, design.stepper), pilots, *seen)
    return replace(
        tuning,
        steps=size[0],
        modes=size[1],
        stepper=design.stepper,
        step_cost=max(step_cost(way.equation), 1.0) if for_speed else 1.0,
        modes_rate=design.modes_rate,
        extrapolates=for_speed and not domain.converges_slowly,
        slope=slope,
        scales={name: scale for name, scale in scales.items() if math.isfinite(scale)},
        antithetic=paired,
        milstein=has_terms,
        quasi_random=with_sobol,
        work=pilots.work,
        warnings=[
            *tuning.warnings,
            *domain.warnings,
            *wall_spike_warnings(equation),
            *interface_warnings(equation),
        ],
        notes=[*_notes(size, stable), *focusing],
        converges_slowly=domain.converges_slowly,
    )
