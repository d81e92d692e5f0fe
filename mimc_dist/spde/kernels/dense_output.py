"""Dense output: the shorter step to an output time, which `spde/scheme/step.py` describes.

That step's coefficients are computed on the fly, so that no memory grows as times x modes.
"""

from mimc_dist.spde.kernels import layout, simd
from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.elementary import expm1
from mimc_dist.spde.kernels.layout import DENSE_OUTPUT, DIFFERENCE, LISTED, MODE, SOLUTION, WIDTH
from mimc_dist.spde.kernels.simd import Record, Rows, each_lane, numbers, rows
from mimc_dist.spde.kernels.stepping import advance, run_calls

_difference, _solution = simd.record_at(DIFFERENCE), simd.record_at(SOLUTION)
_dense_output, _listed, _mode = map(simd.record_at, (DENSE_OUTPUT, LISTED, MODE))
_runge_kutta = simd.record_at(layout.RUNGE_KUTTA)
_ROW_BYTES = 8 * WIDTH


@inlined
def _losses(rates: Rows, size: int, length: float, out: Rows) -> None:
    """Fill `out` with exp(-lambda length) - 1, with a mode in each lane."""
    for group in range((size + WIDTH - 1) // WIDTH):
        out[group] = expm1(-length * rates[group])


@merged
def _shorten(
    diff: Record, solution: Record, table: int, part: Rows, whole: Rows, of_a_step: float
) -> None:
    """Fill in a shorter step's per-mode coefficients, scaling the drift's terms with phi_1."""
    for k in range(solution.size):
        full, short = _mode(solution.table, k), _mode(table, k)
        decay, full_decay = 1 + each_lane(part)[k], 1 + each_lane(whole)[k]
        share = each_lane(part)[k] / each_lane(whole)[k]
        short.gain = decay + share * (full.gain - full_decay)
        short.y_gain = decay + share * (full.y_gain - full_decay)
        short.drift_weight, short.forcing = share * full.drift_weight, share * full.forcing
        short.y_leak, short.coupling = share * full.y_leak, full.coupling
        short.amplitude = full.amplitude
        is_late = numbers(diff.noise_rates)[k] != numbers(diff.rates)[k]
        if is_late and of_a_step > 0 and not solution.runge_kutta:
            kept = share * (1 + decay) / (1 + full_decay) / of_a_step  # the late damping
            short.amplitude = full.amplitude * kept**0.5


@merged
def _bridge(diff: Record, z: Rows, length: float, tau: float, spare: Rows) -> None:
    """Turn the rows of `output_bridge` into the normals of the first `length` of a step."""
    out, rates = rows(diff.output_bridge), rows(diff.normal_rates)
    for group in range((diff.size + WIDTH - 1) // WIDTH):
        rate = -2.0 * rates[group]
        spare[group] = expm1((tau - length) * rate) / expm1(tau * rate)
    for k in range(diff.size):
        later = min(each_lane(spare)[k], 1.0)
        out[k] = (1.0 - later) ** 0.5 * z[k] + later**0.5 * out[k]


def take_dense_output(address: int, number: int, normals: int) -> None:
    """Step to output time `number`, read the quantities due then, and restore the solutions."""
    diff = _difference(address, 0)
    dense, size, rates = _dense_output(diff.dense_outputs, number), diff.longest, rows(diff.rates)
    z = rows(normals)
    old_x, table = rows(diff.spare), diff.spare + 5 * size * _ROW_BYTES
    old_y, increment = old_x + size, old_x + 2 * size
    part, whole = old_x + 3 * size, old_x + 4 * size
    tau, earlier = _solution(diff.solutions, 0).tau, z + -diff.padded
    rows(diff.whole)[0] = 0.0
    if dense.is_bridged:
        _bridge(diff, z, dense.length, tau, part)
    own_z = rows(diff.output_bridge if dense.is_bridged else normals)
    for position in range(diff.solution_count):
        solution = _solution(diff.solutions, position)
        x, y = rows(solution.x), rows(solution.y)
        is_late = solution.stride == 2 and dense.step & 1 == 1
        _losses(rows(diff.normal_rates), diff.size, dense.length, part)
        _losses(rows(diff.normal_rates), diff.size, tau, whole)
        for k in range(diff.size):
            a, b = each_lane(part)[k], each_lane(whole)[k]
            own = simd.sqrt(simd.broadcast(a * (2 + a) / (b * (2 + b)))) * own_z[k]
            increment[k] = own + (1 + a) * earlier[k] if is_late else own
        for k in range(solution.size):
            old_x[k], old_y[k] = x[k], y[k]
        length = dense.length + tau * is_late
        _losses(rates, solution.size, length, part)
        _losses(rates, solution.size, solution.tau, whole)
        _shorten(diff, solution, table, part, whole, length / solution.tau)
        if solution.runge_kutta:
            _runge_kutta(solution.runge_kutta, 0).length = length
        advance(diff, solution, table, increment, dense.step >> (solution.stride - 1))
        for j in range(solution.listed_count):
            listed = _listed(solution.listed, j)
            slot = simd.integers(listed.slots)[number]
            if slot >= 0:
                run_calls(listed.calls, z, slot)
        for k in range(solution.size):
            x[k], y[k] = old_x[k], old_y[k]
    rows(diff.whole)[0] = 1.0
