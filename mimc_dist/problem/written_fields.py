"""The fields of an `equation`: each line read, and its drift split into A and the rest."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import by_multiplier, expanded, localised
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.equation_lines import Line, lines_of, read_line
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ZERO, FieldSymbol, Node
from mimc_dist.problem.complex_fields import real_lines
from mimc_dist.problem.linear_part import LinearPart, linear_part, with_literal_laplacians
from mimc_dist.problem.noises import described
from mimc_dist.problem.reader import MODE, Reader
from mimc_dist.problem.survey import Survey
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.normal_form import Field

#: A drift, or a noise's factor, is tamed if it grows faster than this power of its own field.
_FASTEST_DRIFT, _FASTEST_NOISE = 2.1, 1.1
#: The two sizes of the field between which that growth is measured, and every other variable's.
_LARGE, _LARGER, _ORDINARY = 1e8, 1e16, 0.618034


class WrittenFields(NamedTuple):
    """The fields of an equation with no noises yet, and each noise's factor by field number."""

    fields: list[Field]
    drives: dict[str, dict[int, Formula]]
    is_stratonovich: bool


def written_fields(reader: Reader, survey: Survey) -> WrittenFields:
    statement, scope = reader.statement, reader.of_the_solution(derivatives=True)
    fields, drives, lines = list[Field](), dict[str, dict[int, Formula]](), list[Line]()
    for stated, text in lines_of(statement.equation).items():
        key, names = f"equation: d{stated}", reader.parts_of[stated]
        parts = dict.fromkeys(names, LinearPart(ZERO, (), (), ZERO, ""))
        with reader.reading(key, text):
            own = real_lines(reader, read_line(text, scope, statement.noises or ()))
            for j, (name, line) in enumerate(zip(names, own, strict=False), len(fields)):
                lines.append(line)
                for noise, g in line.noises.items():
                    if g.has(*tree.NONLOCAL):
                        raise FormulaError(
                            f"the factor on d{noise} has a derivative, a multiplier or an "
                            "integral, which may stand only in the drift. Remove it"
                        )
                    drives.setdefault(noise, {})[j] = Formula(key, g)
                takes_decay = not _names_the_eigenvalues(reader, line)
                drift = with_literal_laplacians(line.drift, reader.basis)
                found = linear_part(drift, FieldSymbol(j), name, survey, takes_decay=takes_decay)
                expanded(found.rest)  # which refuses what cannot be differentiated
                parts[name] = found
        fields += [_noiseless(name, key, part, reader.basis) for name, part in parts.items()]
    return WrittenFields(fields, drives, _is_stratonovich(statement.noise.calculus, lines))


def _noiseless(name: str, key: str, part: LinearPart, basis: Basis) -> Field:
    nothing = Formula(key, ZERO)
    return Field(
        name=name,
        basis=basis,
        eigenvalues=Formula(key, part.eigenvalues),
        variances=nothing,
        drift=None if part.rest == ZERO else Formula(key, part.rest),
        taming=False,
        g=None,
        start=None,
        start_mean=nothing,
        start_std=nothing,
        diffusions=part.diffusions,
        random_rates=part.random_rates,
        linear_text=part.text,
    )


def _names_the_eigenvalues(reader: Reader, line: Line) -> bool:
    """Whether a formula has lambda, which must then not depend on where a plain term is put."""
    statement = reader.statement
    given = [described(reader, noise)[1].variances for noise in line.noises]
    given += [statement.initial.mean, statement.initial.std]
    given += [term.coefficient for term in statement.noise.multiplicative]
    for each in given:
        try:
            if "lambda" in Formula.read("", each, reader.scope(*MODE, "mu")).names:
                return True
        except FormulaError:  # It is noted when the formula is read for its own sake.
            continue
    return False


def _is_stratonovich(calculus: str | None, lines: list[Line]) -> bool:
    if not any(line.circled for line in lines):
        return calculus == "stratonovich"
    plain = [
        n for line in lines for n, g in line.noises.items() if g.fields and n not in line.circled
    ]
    if calculus == "ito" or (plain and not calculus):
        other = 'noise.calculus is "ito"' if calculus else f"d{plain[0]} has none"
        raise InputError(
            f"equation: a ∘ marks Stratonovich noise, but {other}. One calculus holds for every "
            "noise, so remove each ∘, or give one to every noise and leave noise.calculus out."
        )
    return True


def tamed_if_needed(field: Field, u: FieldSymbol, survey: Survey) -> Field:
    """The `field`, tamed if it is pointwise and grows so fast that explicit steps may run away."""
    parts = list(by_multiplier(field.drift.tree).values()) if field.drift else []
    if any(part.has("derivative", "multiplier") for part in parts):
        return field
    is_fast = any(_grows_faster(part, u, _FASTEST_DRIFT, survey) for part in parts)
    is_fast |= any(_grows_faster(g.tree, u, _FASTEST_NOISE, survey) for g in field.gs)
    return replace(field, taming=is_fast)


def _grows_faster(node: Node, u: FieldSymbol, power: float, survey: Survey) -> bool:
    others = {name: tree.number(_ORDINARY) for name in node.fields - {u}}
    node = localised(tree.substituted(node, others))
    sides = zip(("t", *COORDINATES), (survey.final_time, *survey.basis.lengths), strict=False)
    given: dict[Any, Any] = {x: side * np.linspace(0, 1, 17)[:, None, None] for x, side in sides}
    given |= survey.inputs(np.full(survey.input_count, _ORDINARY))
    values = tree.evaluate(node, given | {tree.U: np.outer([_LARGE, _LARGER], [1, -1])})
    large, larger = np.moveaxis(abs(values) + np.zeros((2, 2)), -2, 0)
    with np.errstate(all="ignore"):
        return bool((np.isinf(larger) | (larger > (1 + large) * (_LARGER / _LARGE) ** power)).any())
