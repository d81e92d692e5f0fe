"""The time loop of the exponential integrator: coupled solutions, advanced together on one noise.

A fine solution steps on each increment z, and a coarse one on decay z_1 + z_2, which is exact. The
fused loop in `advance` is one exponential Euler step, as `layout.MODE` gives it.
"""

import math

from mimc_dist.spde.kernels import layout, simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.layout import MIDPOINTS_AT, OUTPUTS_AT, WIDTH
from mimc_dist.spde.kernels.simd import Record, Rows, broadcast, call, numbers, rows, where

_difference, _solution = simd.record_at(layout.DIFFERENCE), simd.record_at(layout.SOLUTION)
_milstein, _response = simd.record_at(layout.MILSTEIN), simd.record_at(layout.RESPONSE)
_dense_output, _mode, _call = map(simd.record_at, (layout.DENSE_OUTPUT, layout.MODE, layout.CALL))
_runge_kutta = simd.record_at(layout.RUNGE_KUTTA)


@inlined
def run_calls(calls: int, z: Rows, step: int) -> None:
    position = 0
    while _call(calls, position).routine:
        each = _call(calls, position)
        call(each.routine, (each.record, z, step))
        position += 1


@merged
def _start(diff: Record, sample: int, key: int, drawn: Rows) -> None:
    z, std = rows(diff.noise), numbers(diff.start_std)
    if diff.bridge:
        call(diff.draw_path, (diff.bridge, z, sample, key))
        if diff.bisecting:
            run_calls(diff.bisecting, z, 0)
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
            run_calls(solution.starting, z, 0)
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
    """Sum the Milstein terms into `solution.terms`. The first must cover the most modes."""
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


@inlined
def _noise_term(solution: Record, normals: Rows, step: int) -> Rows:
    """The rows that a step scales to get its noise: the `normals` themselves, or P(g xi)."""
    if not solution.diffusing:
        return normals
    run_calls(solution.diffusing, normals, step)
    return rows(solution.noise_term)


@inlined
def _bridge_term(diff: Record, solution: Record, source: Rows, step: int) -> None:
    """Write the noise term of the normals that bridge a step to its midpoint."""
    rows(diff.whole)[0] = 0.0
    b = _noise_term(solution, rows(diff.midpoints) + (solution.stride - 1) * diff.padded, step)
    rows(diff.whole)[0] = 1.0
    out = rows(_runge_kutta(solution.runge_kutta, 0).noise) + solution.size
    for k in range(solution.size):
        mode = _mode(solution.table, k)
        out[k] = (mode.amplitude + mode.coupling * source[k]) * b[k]


@merged
def advance(diff: Record, solution: Record, table: int, normals: Rows, step: int) -> None:
    x, y, drift = rows(solution.x), rows(solution.y), rows(solution.drift)
    # Modes are updated in rising order, so x[k + shift] is still that of the step's start.
    source = _sum_responses(diff, solution) if solution.response_count else x + solution.shift
    if solution.drifting:
        run_calls(solution.drifting, normals, step)
    if solution.runge_kutta and diff.midpoints and table == solution.table:
        _bridge_term(diff, solution, source, step)
    z = _noise_term(solution, normals, step)
    has_drift, controlled, terms = solution.drift, diff.controlled, rows(solution.terms)
    has_terms = solution.milstein_count > 0 and table == solution.table
    if has_terms:
        _sum_milstein_terms(diff, solution, source, z)
    if solution.runge_kutta:
        rk = _runge_kutta(solution.runge_kutta, 0)
        for k in range(solution.size):
            noise = (_mode(table, k).amplitude + _mode(table, k).coupling * source[k]) * z[k]
            rows(rk.noise)[k] = noise + terms[k] if has_terms else noise
        call(rk.take_stages, (solution.runge_kutta, int(table == solution.table), step))
        return
    for k in range(solution.size):
        mode, old = _mode(table, k), x[k]
        push = mode.drift_weight * drift[k] + mode.forcing if has_drift else broadcast(mode.forcing)
        new = mode.gain * old + push + (mode.amplitude + mode.coupling * source[k]) * z[k]
        x[k] = new + terms[k] if has_terms else new
        if controlled:
            y[k] = mode.y_gain * y[k] + push + mode.y_leak * old


@merged
def _reflect(diff: Record, z: Rows, is_dense: int) -> None:
    """Write the antithetic normals of two steps; a plain copy if an output time lies in them."""
    out, table, padded = rows(diff.antithetic), numbers(diff.reflection), diff.padded
    for k in range(diff.size):
        first, second, p, q = z[k], z[k + padded], table[2 * k], table[2 * k + 1]
        out[k] = first if is_dense else p * first + q * second
        out[k + padded] = second if is_dense else q * first - p * second


@merged
def _add_to_coarse_bridge(diff: Record, z: Rows, is_second: int) -> None:
    """Add a fine step's part to the normals that bridge the coarse step to its midpoint."""
    fine, coarse = rows(diff.midpoints), rows(diff.midpoints) + diff.padded
    table = numbers(diff.coarse_bridge)
    for k in range(diff.size):
        part = table[3 * k + is_second] * z[k] + table[3 * k + 2] * fine[k]
        coarse[k] = coarse[k] + part if is_second else part


@merged
def _integrate(diff: Record, address: int, sample: int, key: int) -> None:
    noise, decay, padded = rows(diff.noise) + diff.padded, numbers(diff.decay), diff.padded
    has_coarse = _solution(diff.solutions, diff.solution_count - 1).stride == 2
    first = dense_pairs = is_dense = 0
    while first < diff.steps:
        count = min(diff.noise_steps, diff.steps - first)
        if not diff.bridge:
            call(diff.draw_normals, (noise, count * padded, (first + 1) * padded, sample, 1, key))
        for offset in range(count):
            step, z = first + offset, noise + offset * padded
            earlier, antithetic = z + -padded, rows(diff.antithetic) + (step & 1) * padded
            if diff.antithetic and not step & 1:
                is_dense = int(
                    _dense_output(diff.dense_outputs, dense_pairs).step >> 1 == step >> 1
                )
                _reflect(diff, z, is_dense)
            while _dense_output(diff.dense_outputs, dense_pairs).step == step:
                if _dense_output(diff.dense_outputs, dense_pairs).is_bridged:
                    at = OUTPUTS_AT + dense_pairs * padded
                    call(diff.draw_normals, (rows(diff.output_bridge), padded, at, sample, 1, key))
                call(diff.take_dense_output, (address, dense_pairs, z))
                dense_pairs += 1
            if diff.midpoints:
                at = MIDPOINTS_AT + step * padded
                call(diff.draw_normals, (rows(diff.midpoints), padded, at, sample, 1, key))
                if has_coarse:
                    _add_to_coarse_bridge(diff, z, step & 1)
            if has_coarse and step & 1:  # the exact increment over both steps
                for k in range(diff.size):
                    earlier[k] = decay[k] * earlier[k] + z[k]
            if diff.coupling:
                run_calls(simd.integers(diff.coupling)[1 if step & 1 else 2 * is_dense], z, step)
            for position in range(diff.solution_count):
                solution = _solution(diff.solutions, position)
                if solution.stride == 1 or step & 1:
                    own = antithetic if solution.is_antithetic else z
                    increment = own if solution.stride == 1 else earlier
                    own_step = step >> (solution.stride - 1)
                    if solution.watching:
                        run_calls(solution.watching, z, own_step)
                    if solution.stepping:
                        run_calls(solution.stepping, increment, own_step)
                    else:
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
            run_calls(solution.watching, x, diff.steps >> (solution.stride - 1))
        run_calls(solution.ending, x, 0)
        for k in range(solution.size):
            poison += where(simd.absolute(x[k]) > broadcast(diff.limit), math.nan, 0.0 * x[k])
    output = rows(diff.sums)
    run_calls(diff.closing, output, 0)
    output[0] += poison
    return output


def sample_differences(
    address: int, first: int, groups: int, key: int, drawn: int, out: int
) -> None:
    """Sample a difference's outputs, from sample number `first` on, into rows (outputs, groups).

    The samples' random parameters are `drawn` already, as rows (groups, parameters).
    """
    diff = _difference(address, 0)
    for group in range(groups):
        _start(diff, first + group * WIDTH, key, rows(drawn) + group * diff.parameter_count)
        _integrate(diff, address, first + group * WIDTH, key)
        output, target = _finish(diff), rows(out) + group
        for i in range(diff.outputs):
            target[i * groups] = output[i]
