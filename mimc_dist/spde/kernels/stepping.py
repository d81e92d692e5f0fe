"""The exponential integrator: up to four coupled solutions, advanced together on one noise."""

from mimc_dist.spde.kernels import lanes
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.lanes import Lanes, Record, Rows, broadcast, call, numbers, rows, where
from mimc_dist.spde.kernels.layout import DIFFERENCE, MODE, RESPONSE, SOLUTION, STAGE, WIDTH
from mimc_dist.spde.kernels.transforms import multiply

_difference, _solution = lanes.record_at(DIFFERENCE), lanes.record_at(SOLUTION)
_mode, _response, _stage = map(lanes.record_at, (MODE, RESPONSE, STAGE))


@inlined
def _run(stages: int, z: Rows, step: int) -> None:
    position = 0
    while _stage(stages, position).routine:
        stage = _stage(stages, position)
        call(stage.routine, (stage.record, z, step))
        position += 1


@merged
def _start(diff: Record, sample: int, key: int, drawn: Rows) -> None:
    z, mean, std = rows(diff.noise), numbers(diff.start_mean), numbers(diff.start_std)
    if diff.random_start:
        call(diff.draw_normals, (z, diff.padded, 0, sample, 1, key))
    for j in range(diff.parameter_count):
        rows(diff.parameters)[j] = drawn[j]
    for position in range(diff.solution_count):
        solution = _solution(diff.solutions, position)
        x, y = rows(solution.x), rows(solution.y)
        for k in range(solution.size):
            x[k] = y[k] = mean[k] + std[k] * z[k] if diff.random_start else broadcast(mean[k])
        if solution.starting:
            _run(solution.starting, z, 0)
            for k in range(solution.size):
                y[k] = x[k]
    linear = rows(diff.linear)
    for k in range(diff.observed if diff.has_linear else 0):
        linear[k] = 0.0
    rows(diff.scalar)[0] = 0.0


@merged
def _measure_rises(solution: Record) -> None:
    """As `Grid.rises`."""
    u, rises = rows(solution.u), rows(solution.rises)
    neighbours = lanes.integers(solution.neighbours)
    for i in range(solution.points):
        square = broadcast(0.0)
        for pair in range(i * solution.dimensions, (i + 1) * solution.dimensions):
            before, after = u[neighbours[2 * pair]] - u[i], u[neighbours[2 * pair + 1]] - u[i]
            smaller = where(before * before < after * after, before, after)
            square += where(before * after < 0.0, smaller * smaller, broadcast(0.0))
        rises[i] = lanes.sqrt(square)


@merged
def _integrate_phi(diff: Record, solution: Record) -> Lanes:
    u, rises, values = rows(solution.u), rows(solution.rises), rows(solution.values)
    parts, total = solution.parts, broadcast(0.0)
    _run(solution.observing, values, 0)
    if parts > 1:
        _measure_rises(solution)
    for part in range(parts):
        offset = numbers(solution.offsets)[part]
        for i in range(solution.points if parts > 1 else 0):
            values[i] = u[i] + offset * rises[i]
        call(diff.run_program, (solution.phi, values, 0))
        for i in range(solution.points):
            total += values[i]
    return total * solution.part_size


@inlined
def _observe(diff: Record, solution: Record, weight: float) -> None:
    """Add `weight` times the quantity."""
    x, y, spacing = rows(solution.x) + diff.first, rows(solution.y) + diff.first, diff.spacing
    linear, total = rows(diff.linear), broadcast(0.0)
    if diff.has_linear:
        for k in range(solution.observed):
            linear[k] += weight * y[k * spacing]
    if diff.square != 0:
        for k in range(solution.observed):
            total += x[k * spacing] * x[k * spacing]
        total *= diff.square
    if solution.phi:
        total += _integrate_phi(diff, solution)
    rows(diff.scalar)[0] += weight * total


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


@merged
def _advance(diff: Record, solution: Record, normals: Rows, step: int) -> None:
    x, y, drift = rows(solution.x), rows(solution.y), rows(solution.drift)
    # Modes are updated in rising order, so x[k + shift] is still that of the step's start.
    source = _sum_responses(diff, solution) if solution.response_count else x + solution.shift
    if diff.over_time:  # the trapezoidal rule
        _observe(diff, solution, solution.sign * solution.tau * (1.0 if step else 0.5))
    if solution.stepping:
        _run(solution.stepping, normals, step)
    z = rows(solution.kicks) if solution.kicks else normals
    table, has_drift, controlled = solution.table, solution.drift, diff.controlled
    for k in range(solution.size):
        mode, old = _mode(table, k), x[k]
        push = mode.kick * drift[k] + mode.forcing if has_drift else broadcast(mode.forcing)
        x[k] = mode.gain * old + push + (mode.amplitude + mode.coupling * source[k]) * z[k]
        if controlled:
            y[k] = mode.y_gain * y[k] + push + mode.y_leak * old


@merged
def _integrate(diff: Record, sample: int, key: int) -> None:
    noise, decay, padded = rows(diff.noise), numbers(diff.decay), diff.padded
    has_coarse = _solution(diff.solutions, diff.solution_count - 1).stride == 2
    first = 0
    while first < diff.steps:
        count = min(diff.noise_steps, diff.steps - first)
        call(diff.draw_normals, (noise, count * padded, (first + 1) * padded, sample, 1, key))
        for offset in range(count):
            step, z = first + offset, noise + offset * padded
            earlier = z + -padded
            if has_coarse and step & 1:  # the exact increment over both steps
                for k in range(diff.size):
                    earlier[k] = decay[k] * earlier[k] + z[k]
            for position in range(diff.solution_count):
                solution = _solution(diff.solutions, position)
                if solution.stride == 1 or step & 1:
                    increment = z if solution.stride == 1 else earlier
                    _advance(diff, solution, increment, step >> (solution.stride - 1))
        first += count


@merged
def _finish(diff: Record) -> Rows:
    # Zero, or NaN if a solution has blown up: a bounded quantity must not hide that.
    poison = broadcast(0.0)
    for position in range(diff.solution_count):
        solution = _solution(diff.solutions, position)
        x = rows(solution.x)
        _observe(diff, solution, solution.sign * (0.5 * solution.tau if diff.over_time else 1.0))
        for k in range(solution.size):
            poison += 0.0 * x[k]
    output = rows(diff.output)
    if diff.readout:
        multiply(
            numbers(diff.readout), rows(diff.linear), 1, diff.observed, output, 1, diff.outputs
        )
    elif not diff.has_linear:
        output[0] = 0.0
    output[0] += rows(diff.scalar)[0] + poison
    return output


def sample_differences(
    address: int, first: int, groups: int, key: int, drawn: int, out: int
) -> None:
    """Write the signed sum of quantities, from sample `first` on, as rows (outputs, groups).

    Their random parameters are `drawn` already, as rows (groups, parameters).
    """
    diff = _difference(address, 0)
    for group in range(groups):
        _start(diff, first + group * WIDTH, key, rows(drawn) + group * diff.parameter_count)
        _integrate(diff, first + group * WIDTH, key)
        output, target = _finish(diff), rows(out) + group
        for i in range(diff.outputs):
            target[i * groups] = output[i]
