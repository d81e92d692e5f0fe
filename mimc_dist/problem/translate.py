"""The translation of a checked problem file into the solver's equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mimc_dist.common.errors import InputError, InputMistakes, noted
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula, read_parts
from mimc_dist.formula.parse import parse_part
from mimc_dist.formula.scope import Scope
from mimc_dist.formula.tree import FieldSymbol
from mimc_dist.problem.boundary import Condition, basis_with, read_conditions
from mimc_dist.problem.complex_fields import find_complex_fields
from mimc_dist.problem.couplings import operator_axes, wave_partners, with_couplings
from mimc_dist.problem.noises import with_covariance, with_noises
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.quantities import on_coefficients, read_quantities
from mimc_dist.problem.reader import MODE, Reader
from mimc_dist.problem.schema import FieldTable, MultiplicativeTable, ProblemTable
from mimc_dist.problem.survey import Survey
from mimc_dist.problem.walls import shared_conditions, with_conditions, with_liftings
from mimc_dist.problem.written_fields import WrittenFields, tamed_if_needed, written_fields
from mimc_dist.spde.model.basis import COORDINATES, Wall
from mimc_dist.spde.model.blocks import with_blocks
from mimc_dist.spde.model.equation import Equation, GaussianSeries, ModalNoiseTerm
from mimc_dist.spde.model.normal_form import Field

#: For each key of a system's [fields.NAME]: the corresponding key in an equation of one field.
_KEYS_OF_ONE = {"f": "drift.f", "variances": "noise.variances", "g": "noise.g"}
_KEYS_OF_ONE |= {"initial": "initial.function"}
#: A table may fall short of the box, or of the final time, by this share of it.
_NEARLY = 1e-6


def translate(
    statement: ProblemTable, parameters: Parameters, earlier: Sequence[str] = ()
) -> Equation:
    """Build a validated problem's `Equation`, or raise all its mistakes, the `earlier` ones too.

    After `earlier` mistakes `statement` is incomplete, so conflicts between keys are not reported.
    """
    reader = Reader(statement, parameters)
    if statement.equation:
        find_complex_fields(reader)
    parts, survey = _parts(reader, is_whole=not earlier)
    if mistakes := [*(earlier or reader.conflicts), *reader.unreadable]:
        raise InputMistakes(*dict.fromkeys(mistakes))
    parts["fields"] = tuple(with_couplings(each, parts["fields"]) for each in parts["fields"])
    equation = Equation(**parts)
    if reader.complex_fields and equation.allows_blocks:
        equation = with_blocks(equation)
    if not statement.equation:
        return equation
    tamed = (tamed_if_needed(f, FieldSymbol(j), survey) for j, f in enumerate(equation.fields))
    return replace(equation, fields=tuple(tamed))


def _parts(reader: Reader, *, is_whole: bool) -> tuple[dict[str, Any], Survey]:
    """The keyword arguments that construct the problem's `Equation`, and its survey."""
    statement, parameters, noises = reader.statement, reader.parameters, list[GaussianSeries]()
    _check_formulas(reader)
    for check in (_check_together, _check_tables):
        with noted(reader.conflicts):
            check(reader)
    random_fields, deviations = list[GaussianSeries](), dict.fromkeys(parameters.covariances, 1.0)
    for name, q in parameters.covariances.items():
        with noted(reader.conflicts):
            series, deviations[name] = with_covariance(reader, f"parameters.{name}.covariance", q)
            random_fields.append(series)
    distributions = tuple(parameters.distributions.values())
    survey = Survey(reader.basis, statement.end, distributions, (*deviations.values(),))
    stated = written_fields(reader, survey) if statement.equation else _fields_by_keys(reader)
    fields = [_with_its_start(reader, field) for field in stated.fields]
    if (statement.boundary or statement.equation) and is_whole and not reader.unreadable:
        fields = _with_walls(reader, fields, survey)
    if not reader.unreadable if statement.equation else stated.drives:
        with noted(reader.conflicts):
            drives = {n: _lifted(reader, gs, fields) for n, gs in stated.drives.items()}
            fields, noises = with_noises(reader, fields, drives)
            _check_modal_noise(reader, fields)
    return {
        "final_time": statement.end,
        "basis": reader.basis,
        "fields": tuple(fields),
        "noise_terms": tuple(_noise_term(reader, each) for each in statement.noise.multiplicative),
        "coefficient_drift": on_coefficients(
            reader, "drift.coefficients", statement.drift.coefficients
        ),
        "quantities": read_quantities(reader, fields),
        "is_stratonovich": stated.is_stratonovich,
        "distributions": distributions,
        "noises": tuple(noises),
        "random_fields": tuple(random_fields),
    }, survey


def _check_together(reader: Reader) -> None:
    statement, noise, names = reader.statement, reader.statement.noise, list(reader.parts_of)
    if noise.complex and not statement.equation:
        raise InputError('noise.complex: that needs an equation, such as "du = 1j * u_xx dt + dW".')
    for key in ("mean", "std") if reader.complex_fields else ():
        if getattr(statement.initial, key) != 0:
            raise InputError(
                f"initial.{key}: a complex field has no real coefficients. Give "
                f"initial.{names[0]}, with a random field in it if it is random."
            )
    for table in (
        ("drift", "noise", "initial") if statement.fields else ("initial",) * (len(names) > 1)
    ):
        for key, value in (given := getattr(statement, table)):
            usual = type(given).model_fields[key].default
            if key != "calculus" and (type(value), value) != (type(usual), usual):
                remedy = f"each [fields.NAME] its own {', '.join(FieldTable.model_fields)}"
                remedy = remedy if statement.fields else f"each start as initial.{names[0]}"
                raise InputError(
                    f"{table}.{key}: a system would ignore it. Remove it, and give {remedy}."
                )
    if noise.multiplicative and (noise.g is not None or noise.calculus == "stratonovich"):
        key = "calculus" if noise.g is None else "g"
        raise InputError(
            f"noise.{key}: it cannot stand beside [[noise.multiplicative]], which is Ito noise "
            "on each mode by itself. Keep one of the two."
        )
    if statement.boundary and (noise.multiplicative or statement.drift.coefficients):
        key = "noise.multiplicative" if noise.multiplicative else "drift.coefficients"
        raise InputError(f"{key}: it acts on the modes of space.basis. Remove it, or `boundary`.")
    if not reader.basis.has_space:
        of_modes = {
            "hierarchy.modes": statement.hierarchy.modes,
            "noise.multiplicative": noise.multiplicative,
        }
        of_modes |= {"initial.mean": statement.initial.mean, "initial.std": statement.initial.std}
        for key in filter(of_modes.get, of_modes):
            raise InputError(f"{key}: a problem with no space has no modes. Remove it.")


def _check_modal_noise(reader: Reader, fields: list[Field]) -> None:
    if reader.statement.noise.multiplicative and (fields[1:] or fields[0].g or fields[0].noises):
        raise InputError(
            "noise.multiplicative: it needs one field, whose only noise is dW with no factor, "
            "given by its variances. Write the equation so, or remove it."
        )


def _check_tables(reader: Reader) -> None:
    """Refuse a table that does not cover the box and the time."""
    ends = dict(zip(COORDINATES, reader.statement.space.ends, strict=False))
    ends["t"] = 0.0, reader.statement.end
    for name, (path, file) in reader.parameters.tables.items():
        for x, knots in zip(file.table.columns, file.table.knots, strict=True):
            if x not in ends:
                raise InputError(
                    f"parameters.{name}: {path} has a column {x}, but the box has no such axis. "
                    f"Remove the column, or give space.{x}."
                )
            (low, high), slack = ends[x], _NEARLY * (ends[x][1] - ends[x][0])
            if knots[0] > low + slack or knots[-1] < high - slack:
                raise InputError(
                    f"parameters.{name}: {path} covers {x} from {knots[0]:.8g} to {knots[-1]:.8g}, "
                    f"but {x} runs from {low:.8g} to {high:.8g}. Add rows to the ends, or change "
                    f"{'final_time' if x == 't' else f'space.{x}'}."
                )


def _check_formulas(reader: Reader) -> None:
    """Read each parameter that is a formula, with every variable. A bad one is noted, and is 1."""
    parameters = reader.parameters
    taken = (*reader.parts_of, *parameters.as_data())
    free = [word for word in (*MODE, "mu", "r") if word not in taken]
    for name, text in list(parameters.formulas.items()):
        parameters.fixed[name] = 1.0
        with reader.reading(f"parameters.{name}"):
            scope = reader.of_the_solution(*free, derivatives=True)
            others = {key: value for key, value in parameters.fixed.items() if key != name}
            parse_part(text, replace(scope, used=set(), parameters=others))
            del parameters.fixed[name]


def _fields_by_keys(reader: Reader) -> WrittenFields:
    """The fields of a problem that gives eigenvalues, f and g in place of an `equation`."""
    statement, noise, drift = reader.statement, reader.statement.noise, reader.statement.drift
    one = FieldTable(f=drift.f, taming=drift.taming, variances=noise.variances, g=noise.g)
    fields = [
        _field(reader, name, given) for name, given in (statement.fields or {"u": one}).items()
    ]
    is_described = not statement.fields and (noise.covariance is not None or noise.scalar)
    drives = {"W": {0: fields[0].g or Formula("noise.g", tree.ONE)}} if is_described else {}
    return WrittenFields(fields, drives, noise.calculus == "stratonovich")


def _field(reader: Reader, name: str, given: FieldTable) -> Field:
    statement = reader.statement

    def read(key: str, scope: Scope) -> Formula | None:
        whole = f"fields.{name}.{key}" if statement.fields else _KEYS_OF_ONE.get(key, "")
        value = getattr(given, key)
        return None if value is None else reader.read(whole, value, scope)

    in_w, nothing = reader.scope("k", "w"), Formula("variances", tree.ZERO)
    return Field(
        name=name,
        basis=reader.basis,
        eigenvalues=read("eigenvalues", in_w)
        or reader.read("space.eigenvalues", statement.space.eigenvalues, in_w),
        variances=read("variances", reader.scope(*MODE)) or nothing,
        drift=read("f", reader.of_the_solution(derivatives=True)),
        taming=given.taming,
        g=read("g", reader.of_the_solution(derivatives=False)),
        start=read("initial", reader.of_the_start()),
        start_mean=nothing,
        start_std=nothing,
    )


def _with_its_start(reader: Reader, field: Field) -> Field:
    initial, start = reader.statement.initial, field.start
    name, parts = next(each for each in reader.parts_of.items() if field.name in each[1])
    given = {"function": initial.function, name: (reader.statement.starts or {}).get(name)}
    for key, value in given.items():
        if value is not None and start and not reader.conflicts:
            reader.conflicts.append(f"initial.{key}: {start.key} gives that start too. Keep one.")
        if value is not None and name in reader.complex_fields:
            with reader.reading(f"initial.{key}", value):
                own = read_parts(f"initial.{key}", value, reader.of_the_start())
                start = Formula(f"initial.{key}", own[parts.index(field.name)])
        elif value is not None:
            start = reader.read(f"initial.{key}", value, reader.of_the_start())
    of_modes = reader.scope(*MODE)
    mean, std = (
        reader.read(f"initial.{key}", getattr(initial, key), of_modes) for key in ("mean", "std")
    )
    return replace(field, start=start, start_mean=mean, start_std=std)


def _with_walls(reader: Reader, fields: list[Field], survey: Survey) -> list[Field]:
    scope, conditions = (
        reader.of_the_solution(derivatives=True),
        [dict[Wall, Condition]() for _ in fields],
    )
    for text in reader.statement.boundary or ():
        with reader.reading("boundary", text):
            for each in read_conditions(text, scope, reader.basis):
                if each.wall in (own := conditions[each.field.number]):
                    raise FormulaError(
                        f"{reader.names[each.field.number]} has a condition on that wall already, "
                        "and a field of second order takes one. Keep one"
                    )
                own[each.wall] = each
    stated, fields = fields, list(fields)
    for j, partners in enumerate(wave_partners(stated)):
        with reader.reading("boundary"):
            if _has_no_modes_of_its_own(reader):
                free = fields[j].basis.with_free_walls(operator_axes(stated, j, partners))
                fields[j] = replace(fields[j], basis=free)
            if shared := shared_conditions(stated, j, partners, conditions):
                fields[j] = replace(fields[j], basis=basis_with(shared, fields[j].basis))
            if conditions[j]:
                fields[j] = with_conditions(
                    fields[j], conditions[j], survey, is_a_wave=bool(partners)
                )
    for j, field in enumerate(fields):
        with reader.reading(field.drift.key if field.drift else ""):
            drift, g = (
                f and with_liftings(f, fields, reader.basis, field.basis)
                for f in (field.drift, field.g)
            )
            fields[j] = replace(field, drift=drift, g=g)
    return fields


def _has_no_modes_of_its_own(reader: Reader) -> bool:
    """Whether no noise is given by its variances in the modes, which another basis would change."""
    statement = reader.statement
    noises = (statement.noise, *(statement.noises or {}).values())
    fields = (statement.fields or {}).values()
    return not any([*(each.variances for each in noises), *(each.variances for each in fields)])


def _lifted(reader: Reader, gs: dict[int, Formula], fields: list[Field]) -> dict[int, Formula]:
    if not reader.statement.equation:  # whose g has its liftings already
        return {j: fields[j].g or g for j, g in gs.items()}
    return {j: with_liftings(g, fields, reader.basis, reader.basis) for j, g in gs.items()}


def _noise_term(reader: Reader, term: MultiplicativeTable) -> ModalNoiseTerm:
    key = "noise.multiplicative"
    zeta = reader.read(f"{key}.coefficient", term.coefficient, reader.scope(*MODE, "mu"))
    response = reader.read(f"{key}.response", term.response, reader.scope("u"))
    return ModalNoiseTerm(term.shift, zeta, response)
