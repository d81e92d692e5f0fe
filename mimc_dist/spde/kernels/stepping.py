"""The exponential integrator: coupled solutions, advanced together on one noise."""

import math

from mimc_dist.spde.kernels import lanes
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.lanes import Record, Rows, broadcast, call, numbers, rows, where
from mimc_dist.spde.kernels.layout import (
    DIFFERENCE,
    GLIMPSE,
    MILSTEIN,
    MODE,
    RESPONSE,
    SOLUTION,
    STAGE,
    WIDTH,
)

_difference, _solution, _milstein = map(lanes.record_at, (DIFFERENCE, SOLUTION, MILSTEIN))
_glimpse, _mode, _response, _stage = map(lanes.record_at, (GLIMPSE, MODE, RESPONSE, STAGE))


@inlined
def run_stages(stages: int, z: Rows, step: int) -> None:
    position = 0
    while _stage(stages, position).routine:
        stage = _stage(stages, position)
        call(stage.routine, (stage.record, z, step))
        position += 1


@merged
def _start(diff: Record, sample: int, key: int, drawn: Rows) -> None:
    z, std = rows(diff.noise), numbers(diff.start_std)
    if diff.bridge:
        call(diff.draw_path, (diff.bridge, z, sample, key))
    elif diff.random_start:
        call(diff.draw_normals, (z, diff.padded, 0, sample, 1, key))
    for j in range(diff.parameter_count):
        rows(diff.parameters)[j] = drawn[j]
    for position in range(diff.solution_count):
        solution = _solution(diff.solutions, position)
        x, y, mean = rows(solution.x), rows(solution.y), numbers(solution.start_mean)
        for k in range(solution.size):
            x[k] = y[k] = mean[k] + std[k] * z[k] if diff.random_start else broadcast(mean[k])
        if solution.starting:
            run_stages(solution.starting, z, 0)
            for k in range(solution.size):
                y[k] = x[k]
    for k in range(diff.sum_count):
        rows(diff.sums)[k] = 0.0


@merged
def _sum_responses(diff: Record, solution: Record) -> Rows:
    source, scratch = rows(diff.source), rows(diff.scratch)
    for k in range(solution.size):
        source[k] = 0.0
    for position in range(solution.response_count):
        response = _response(solution.responses, position)
        weights = numbers(response.weights)
        call(diff.run_program, (response.program, scratch, 0))
        for k in range(solution.size):
            source[k] += weights[k] * scratch[k]
    return source


@inlined
def _sum_milstein_terms(diff: Record, solution: Record, source: Rows, z: Rows) -> None:
    """The first of them reaches the most modes."""
    terms, slopes = rows(solution.terms), rows(diff.scratch)
    for position in range(solution.milstein_count):
        term = _milstein(solution.milstein, position)
        weights, means, shift = numbers(term.weights), numbers(term.means), term.shift
        has_slopes = term.program != 0
        if has_slopes:
            call(diff.run_program, (term.program, slopes, 0))
        for k in range(term.count):
            mode = _mode(solution.table, k + shift)
            factor = weights[k] * (mode.amplitude + mode.coupling * source[k + shift])
            value = factor * (z[k] * z[k + shift] - means[k])
            value = value * slopes[k] if has_slopes else value
            terms[k] = terms[k] + value if position else value


@merged
def advance(diff: Record, solution: Record, table: int, normals: Rows, step: int) -> None:
    x, y, drift = rows(solution.x), rows(solution.y), rows(solution.drift)
    # Modes are updated in rising order, so x[k + shift] is still that of the step's start.
    source = _sum_responses(diff, solution) if solution.response_count else x + solution.shift
    if solution.stepping:
        run_stages(solution.stepping, normals, step)
    z = rows(solution.kicks) if solution.kicks else normals
    has_drift, controlled, terms = solution.drift, diff.controlled, rows(solution.terms)
    has_terms = solution.milstein_count > 0 and table == solution.table
    if has_terms:
        _sum_milstein_terms(diff, solution, source, z)
    for k in range(solution.size):
        mode, old = _mode(table, k), x[k]
        push = mode.kick * drift[k] + mode.forcing if has_drift else broadcast(mode.forcing)
        new = mode.gain * old + push + (mode.amplitude + mode.coupling * source[k]) * z[k]
        x[k] = new + terms[k] if has_terms else new
        if controlled:
            y[k] = mode.y_gain * y[k] + push + mode.y_leak * old


@merged
def _mirror(diff: Record, z: Rows, is_glimpsed: bool) -> None:
    """The antithetic normals of two steps, or else a copy: a glimpse sees only a part of them."""
    out, table, padded = rows(diff.mirrored), numbers(diff.reflection), diff.padded
    for k in range(diff.size):
        first, second, p, q = z[k], z[k + padded], table[2 * k], table[2 * k + 1]
        out[k] = first if is_glimpsed else p * first + q * second
        out[k + padded] = second if is_glimpsed else q * first - p * second


@merged
def _integrate(diff: Record, address: int, sample: int, key: int) -> None:
    noise, decay, padded = rows(diff.noise) + diff.padded, numbers(diff.decay), diff.padded
    has_coarse = _solution(diff.solutions, diff.solution_count - 1).stride == 2
    first = glimpsed = 0
    while first < diff.steps:
        count = min(diff.noise_steps, diff.steps - first)
        if not diff.bridge:
            call(diff.draw_normals, (noise, count * padded, (first + 1) * padded, sample, 1, key))
        for offset in range(count):
            step, z = first + offset, noise + offset * padded
            earlier, mirrored = z + -padded, rows(diff.mirrored) + (step & 1) * padded
            if diff.mirrored and not step & 1:
                _mirror(diff, z, _glimpse(diff.glimpses, glimpsed).step >> 1 == step >> 1)
            while _glimpse(diff.glimpses, glimpsed).step == step:
                call(diff.take_glimpse, (address, glimpsed, z))
                glimpsed += 1
            if has_coarse and step & 1:  # the exact increment over both steps
                for k in range(diff.size):
                    earlier[k] = decay[k] * earlier[k] + z[k]
            for position in range(diff.solution_count):
                solution = _solution(diff.solutions, position)
                if solution.stride == 1 or step & 1:
                    own = mirrored if solution.is_mirrored else z
                    increment = own if solution.stride == 1 else earlier
                    own_step = step >> (solution.stride - 1)
                    if solution.watching:
                        run_stages(solution.watching, z, own_step)
                    advance(diff, solution, solution.table, increment, own_step)
        first += count


@merged
def _finish(diff: Record) -> Rows:
    # Zero, or NaN if a solution has blown up: a bounded quantity must not hide that.
    poison = broadcast(0.0)
    for position in range(diff.solution_count):
        solution = _solution(diff.solutions, position)
        x = rows(solution.x)
        if solution.watching:
            run_stages(solution.watching, x, diff.steps >> (solution.stride - 1))
        run_stages(solution.ending, x, 0)
        for k in range(solution.size):
            poison += where(lanes.absolute(x[k]) > broadcast(diff.limit), math.nan, 0.0 * x[k])
    output = rows(diff.sums)
    run_stages(diff.closing, output, 0)
    output[0] += poison
    return output


def sample_differences(
    address: int, first: int, groups: int, key: int, drawn: int, out: int
) -> None:
    """Write what is read of the quantities, from sample `first` on, as rows (outputs, groups).

    Their random parameters are `drawn` already, as rows (groups, parameters).
    """
    diff = _difference(address, 0)
    for group in range(groups):
        _start(diff, first + group * WIDTH, key, rows(drawn) + group * diff.parameter_count)
        _integrate(diff, address, first + group * WIDTH, key)
        output, target = _finish(diff), rows(out) + group
        for i in range(diff.outputs):
            target[i * groups] = output[i]
