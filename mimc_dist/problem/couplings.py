"""The couplings of fields: linear terms with constant coefficients, which blocks can solve."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from mimc_dist.formula.calculus import plus, times
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ZERO, FieldSymbol
from mimc_dist.problem.linear_part import LinearTerm, labelled, linear_terms, summed
from mimc_dist.spde.model.basis import COORDINATES, Basis, axes_of
from mimc_dist.spde.model.blocks import reaches
from mimc_dist.spde.model.normal_form import Coupling, Field


def constant_terms(field: Field) -> Iterator[tuple[int, LinearTerm]]:
    """A drift's linear terms with constant coefficients, each with the number of its field."""
    for u in sorted(field.drift.tree.fields) if field.drift else ():
        assert field.drift
        terms = linear_terms(field.drift.tree, u)[0]
        yield from ((u.number, term) for term in terms if term.is_constant and term.outer != ZERO)


def odd_between_walls(term: LinearTerm, basis: Basis) -> list[str]:
    """The axes with walls along which a term's derivative is of odd order."""
    axes = zip(COORDINATES, term.orders, basis.periodic, strict=False)
    return [x for x, order, is_periodic in axes if order % 2 and not is_periodic]


def with_couplings(field: Field, fields: Sequence[Field]) -> Field:
    """The `field`, with the couplings that its drift has to itself and to the other `fields`."""
    if not field.drift:
        return field
    rest, couplings, labels = field.drift.tree, list[Coupling](), list[str]()
    for j in (j for j, other in enumerate(fields) if other.basis == field.basis):
        (terms, others), count = linear_terms(rest, FieldSymbol(j)), len(couplings)
        taken = [t for t in terms if t.is_constant and not odd_between_walls(t, field.basis)]
        for term in (term for term in taken if term.outer != ZERO):
            couplings.append(Coupling(j, term.orders, reduce(times, term.symbols, term.outer)))
            labels.append(labelled(term.outer, term.label(fields[j].name)))
        if len(couplings) > count:
            rest = reduce(plus, (term.node for term in terms if term not in taken), others)
    drift = None if rest == ZERO else Formula(field.drift.key, rest)
    return replace(
        field, couplings=tuple(couplings), uncoupled_drift=drift, couplings_text=summed(labels)
    )


def wave_partners(fields: Sequence[Field]) -> list[list[int]]:
    """For each field, those that form one operator in space with it, and so must share its walls.

    They feed each other linearly, and one's derivative is taken although it does not diffuse, as
    with a string's displacement and velocity. Other fields have no partners.
    """
    terms = [(i, j, term) for i, field in enumerate(fields) for j, term in constant_terms(field)]
    feeds = reaches([(i, j) for i, j, _ in terms], len(fields))
    together = feeds & feeds.T
    waves = [j for i, j, term in terms if together[i, j] and term.order and not _axes(fields[j])]
    return [np.flatnonzero(row).tolist() if row[waves].any() else [] for row in together]


def _axes(field: Field) -> set[int]:
    return set(axes_of(field.eigenvalues.names))


def terms_among(fields: Sequence[Field], partners: Sequence[int]) -> list[tuple[int, LinearTerm]]:
    """The `constant_terms` by which the `partners` feed each other."""
    return [each for i in partners for each in constant_terms(fields[i]) if each[0] in partners]


def operator_axes(fields: Sequence[Field], j: int, partners: Sequence[int]) -> set[int]:
    """The axes along which field j's A, with that of its `partners`, takes derivatives."""
    terms = (term for _, term in terms_among(fields, partners))
    found = {axis for t in terms for axis, n in enumerate(t.orders) if n or t.symbols}
    return found.union(*(_axes(fields[each]) for each in (j, *partners)))
