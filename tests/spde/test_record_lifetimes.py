"""The kernels read tables by address, so whatever holds an address must keep its table alive."""

import gc
import weakref

from support import case, equation_of

from mimc_dist.spde.kernels.records import calls
from mimc_dist.spde.kernels.records.grid import GridRecord
from mimc_dist.spde.scheme.step import CoupledSolutions, Resolution


def test_a_grids_tables_outlive_the_memos_copy():
    """Two threads may both lay out a grid, and the second then replaces the first's record."""
    equation = equation_of(case("paper-nonlinear"))
    steps = CoupledSolutions(equation, (Resolution(1, 2, 37),), None).steps()
    grid, workspace = steps[0].truncation.grid, calls.Workspace(calls.Arena(), steps)
    tables = weakref.ref(workspace.grid(grid).arena)
    grid.memo._known[GridRecord] = calls.lay_out_grid(grid)
    gc.collect()
    assert tables() is not None
