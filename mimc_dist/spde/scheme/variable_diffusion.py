"""The explicit part of a diffusion whose coefficient varies.

For (D u_x)_x with D between D_0 and D_1, the propagator takes D_1 u_xx, and the drift the rest:

    ((D - D_0) u_x)_x  -  (D_1 - D_0) u_xx

A mode that is damped many times in a step then keeps the share 1 - D / D_1 of itself, so any step
is stable. The first term is integrated by parts on the grid, which lets D jump. The second is exact
on the coefficients. So no error of the grid's can make the diffusion less than D_0.
"""

from functools import reduce

from mimc_dist.formula import tree
from mimc_dist.formula.calculus import derivative, expanded, factors, plus, times
from mimc_dist.formula.tree import ONE, ZERO, FieldSymbol, Node, apply
from mimc_dist.spde.model.basis import AXIS_SQUARES, COORDINATES, Wall
from mimc_dist.spde.model.normal_form import Field
from mimc_dist.spde.scheme.builder import OperationBuilder
from mimc_dist.spde.scheme.galerkin import Truncation
from mimc_dist.spde.scheme.operations import Summand


def explicit_diffusion(builder: OperationBuilder, truncation: Truncation, j: int) -> list[Summand]:
    """The summands that field j's variable diffusion adds to its drift."""
    field, parts, on_grid = truncation.equation.fields[j], list[Summand](), ZERO
    basis, u = field.basis, field.lifted(tree.name(FieldSymbol(j)))
    for each in field.diffusions:
        axis, outer, inner, least_outer, least_inner, most, _ = each
        slope, weak = expanded(derivative(u, axis)), list[Summand]()
        if inner != least_inner:
            flux = times(apply("sub", _across_cells(inner, axis), least_inner), slope)
            walls = [wall for wall in basis.open_walls(axis) if _has_a_flux(field, wall)]
            weak = builder.divergence(flux, axis, basis, walls)
        if outer == ONE:
            parts += weak
        else:
            spread = builder.values_of(weak, truncation.grid_of(basis)) if weak else ZERO
            excess = times(apply("sub", outer, least_outer), least_inner)
            curvature = expanded(derivative(slope, axis))
            on_grid = plus(on_grid, plus(times(outer, spread), times(excess, curvature)))
        squares = basis.variables(truncation.modes)[AXIS_SQUARES[axis]]
        parts += builder.scaled([Summand(FieldSymbol(j), squares)], apply("sub", most, each.least))
    return parts + builder.coefficients(on_grid, basis)


def _has_a_flux(field: Field, wall: Wall) -> bool:
    return bool(field.basis.biot(wall)) or any(s.detail.wall == wall for _, s in field.lifting)


def _across_cells(diffusivity: Node, axis: int) -> Node:
    """The `diffusivity` with harmonic means over the cells, in layers that the flux crosses.

    Those carry the right flux through a cell in which it jumps, as arithmetic means do not.
    """

    layers = [each for each in factors(diffusivity) if each.names == {COORDINATES[axis]}]
    others = [each for each in factors(diffusivity) if each not in layers]
    resistance = apply("cell_mean", apply("div", ONE, reduce(times, layers, ONE)))
    return reduce(times, others, apply("div", ONE, resistance))
