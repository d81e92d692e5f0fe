"""The kernels of a linear part in blocks, whose whole time step is a list of calls."""

from mimc_dist.spde.kernels import layout, simd
from mimc_dist.spde.kernels.simd import broadcast, integers, numbers, rows
from mimc_dist.spde.kernels.stepping import run_calls

_sparse, _nested = simd.record_at(layout.SPARSE), simd.record_at(layout.NESTED)
_difference, _dense_output = simd.record_at(layout.DIFFERENCE), simd.record_at(layout.DENSE_OUTPUT)


def multiply_sparse(address: int, normals: int, _: int) -> None:
    """Multiply rows by a sparse matrix, as a SPARSE record says."""
    record = _sparse(address, 0)
    base = record.reads_normals * normals
    target = rows(record.target + record.writes_normals * normals)
    ends, sources, weights = (
        integers(record.ends),
        integers(record.sources),
        numbers(record.weights),
    )
    first = 0
    for k in range(record.count):
        total = broadcast(0.0)
        for entry in range(first, ends[k]):
            total += weights[entry] * rows(base + sources[entry])[0]
        target[k], first = total, ends[k]


def run_nested(address: int, normals: int, step: int) -> None:
    """Run a list of calls, as a NESTED record says."""
    record = _nested(address, 0)
    for j in range(record.count):
        own = integers(record.normals)[j] if record.normals else normals
        run_calls(record.calls, rows(own), step if record.step < 0 else record.step)


def take_listed_output(address: int, number: int, normals: int) -> None:
    """Run the calls of output time `number`."""
    run_calls(_dense_output(_difference(address, 0).dense_outputs, number).calls, rows(normals), 0)
