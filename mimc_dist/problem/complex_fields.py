"""Complex fields and noises, each of which is solved as two real ones."""

import math
from collections.abc import Iterator
from contextlib import suppress

from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.complex_numbers import Parts, parts, product
from mimc_dist.formula.equation_lines import Line, lines_of, read_line
from mimc_dist.formula.formula import read_parts
from mimc_dist.formula.tree import ZERO
from mimc_dist.problem.boundary import read_sides
from mimc_dist.problem.noises import SECOND_COPY, described
from mimc_dist.problem.reader import Reader

_HALF_THE_VARIANCE = tree.number(math.sqrt(0.5))


def find_complex_fields(reader: Reader) -> None:
    """Tell the `reader` which fields are complex. One can make another so, through its equation."""
    while found := set(_complex_fields(reader)) - reader.complex_fields:
        reader.complex_fields |= found


def _complex_fields(reader: Reader) -> Iterator[str]:
    """The fields with a complex term, start or wall value. Mistakes are noted by later readings."""
    statement, scope = reader.statement, reader.of_the_solution(derivatives=True)
    for name, text in lines_of(statement.equation).items():
        with suppress(FormulaError):
            line = real_lines(reader, read_line(text, scope, statement.noises or ()))[1]
            if line.drift != ZERO or line.noises:
                yield name
        with suppress(FormulaError):
            given = (statement.starts or {}).get(name, statement.initial.function)
            if read_parts("", given, reader.of_the_start()).imag != ZERO:
                yield name
    for text in statement.boundary or ():
        with suppress(FormulaError):
            whole = read_sides(text, scope)[0]
            if parts(whole).imag != ZERO:
                yield from (n for n in scope.fields if scope.variables[n].fields & whole.fields)


def real_lines(reader: Reader, line: Line) -> tuple[Line, Line]:
    """The real and imaginary parts of an equation's line, in real noises."""
    gs = dict[str, Parts]()
    for name, g in line.noises.items():
        gs[name] = parts(g)
        if described(reader, name)[1].complex:
            gs[name + SECOND_COPY] = product(Parts(ZERO, _HALF_THE_VARIANCE), gs[name])
            gs[name] = product(Parts(_HALF_THE_VARIANCE), gs[name])
    circled, drift = line.circled | {name + SECOND_COPY for name in line.circled}, parts(line.drift)
    # A noise with a factor of 0 is still one of the equation's.
    real = {name: g.real for name, g in gs.items() if g.real != ZERO or g.imag == ZERO}
    imag = {name: g.imag for name, g in gs.items() if g.imag != ZERO}
    return Line(drift.real, real, circled), Line(drift.imag, imag, circled)
