"""The check that the method can solve an equation, with blocks if a diagonal linear part cannot."""

from mimc_dist.common.errors import InputError
from mimc_dist.formula.calculus import expanded
from mimc_dist.formula.tree import FieldSymbol
from mimc_dist.problem.couplings import constant_terms, odd_between_walls, wave_partners
from mimc_dist.spde.model.basis import COORDINATES, axes_of
from mimc_dist.spde.model.blocks import field_groups, with_blocks
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.regularity import check_well_posed, exponents


def solvable(equation: Equation, *, is_typed: bool) -> Equation:
    """The equation, in blocks if it needs them. Raises InputError if it cannot be solved."""
    try:
        _check(equation, is_typed=is_typed)
    except InputError:
        if not (equation.allows_blocks and any(field.couplings for field in equation.fields)):
            raise
        _check(equation := with_blocks(equation), is_typed=is_typed)
    return equation


def _check(equation: Equation, *, is_typed: bool) -> None:
    for j, field in enumerate(equation.fields):
        if is_typed and field.drift and field.drift.tree.has("derivative"):
            _check_odd_derivatives(equation, j, field.drift.key)
            slopes = [n for n in expanded(field.drift.tree).walk() if n.op == "derivative"]
            own = [node.detail for node in slopes if FieldSymbol(j) in node.names]
            moved = {axis for orders in own for axis, order in enumerate(orders) if order}
            for x in (COORDINATES[axis] for axis in sorted(moved - _held(equation, j))):
                raise InputError(
                    f"{field.drift.key}: it has transport along {x} with no diffusion or "
                    "dispersion, at a speed that varies. That can form a shock, which is outside "
                    f"the method. Add a viscosity, such as 0.01 * {field.name}_{x}{x}."
                )
    check_well_posed(equation)


def _held(equation: Equation, j: int) -> set[int]:
    """The axes along which field j's linear part takes derivatives."""
    found = set(axes_of(equation.fields[j].eigenvalues.names))
    groups = field_groups(equation) if equation.has_blocks else []
    for field in (
        field for group in groups if j in group.fields for field in group.fields.values()
    ):
        for _, orders, symbol in field.couplings:
            found |= {axis for axis, order in enumerate(orders) if order or symbol.names}
    return found


def _check_odd_derivatives(equation: Equation, j: int, key: str) -> None:
    """Refuse an odd derivative between walls, unless the linear part has a higher one."""
    fields = equation.fields
    for source, term in constant_terms(fields[j]):
        for x in odd_between_walls(term, equation.basis):
            order = exponents(equation)[source].nu * equation.basis.dimensions
            is_highest = term.order > order or COORDINATES.index(x) not in _held(equation, source)
            if is_highest and source in (j, *wave_partners(fields)[j]):
                raise InputError(
                    f"{key}: its highest derivative in {x}, {term.label(fields[source].name)}, is "
                    f"of odd order, and the modes between walls cannot carry that. Make {x} "
                    'periodic, with space.basis = "periodic", or add a diffusion of higher order.'
                )
