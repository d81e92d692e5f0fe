"""The normals of a whole path, as `spde/scheme/brownian_bridge.py` describes them."""

from mimc_dist.spde.kernels import simd
from mimc_dist.spde.kernels.layout import BRIDGE
from mimc_dist.spde.kernels.simd import call, integers, numbers, rows

_bridge = simd.record_at(BRIDGE)


def draw_path(address: int, out: int, sample: int, key: int) -> None:
    bridge = _bridge(address, 0)
    z, split = rows(out), integers(bridge.splits)
    call(bridge.draw_normals, (z + bridge.first, bridge.count, bridge.first, sample, 1, key))
    call(bridge.draw_sobol, (bridge.sobol, sample, 1, z))
    for _ in range(bridge.split_count):
        first, middle, turn = z + split[0], z + split[1], numbers(split[2])
        for k in range(bridge.width):
            c, b, earlier, later = first[k], middle[k], turn[2 * k], turn[2 * k + 1]
            first[k], middle[k] = earlier * c + later * b, later * c - earlier * b
        split = split + 3
