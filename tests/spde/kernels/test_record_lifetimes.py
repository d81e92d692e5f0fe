"""The kernels read tables by address, so whatever holds an address must keep its table alive."""

import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

from support import case, equation_of

from mimc_dist.spde.kernels.records import calls
from mimc_dist.spde.kernels.records.grid import GridRecord
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution
from mimc_dist.spde.signed_sums import signed_sum


def test_a_grids_tables_outlive_the_memos_copy():
    """Two threads may both lay out a grid, and the second then replaces the first's record."""
    equation = equation_of(case("paper-nonlinear"))
    steps = CoupledSolutions(equation, (Resolution(1, 2, 37),), None).steps()
    grid, workspace = steps[0].truncation.grid, calls.Workspace(calls.Arena(), steps)
    tables = weakref.ref(workspace.grid(grid).arena)
    grid.memo._known[GridRecord] = calls.lay_out_grid(grid)
    gc.collect()
    assert tables() is not None


def test_threads_that_lay_out_one_difference_at_once_draw_the_same_bits():
    equation, interval = equation_of(case("wider/burgers")), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            for modes in range(16, 96, 2):
                solutions = Resolution(1, 64, modes), Resolution(-1, 32, modes // 2)
                coupled = [CoupledSolutions(equation, solutions, None)] * 4
                drawn = pool.map(lambda each: signed_sum(each, range(16), 1).tobytes(), coupled)
                assert len(set(drawn)) == 1
    finally:
        sys.setswitchinterval(interval)
