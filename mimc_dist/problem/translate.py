"""The translation of a checked problem file into the solver's equation."""

from collections.abc import Callable, Sequence
from typing import Any

from mimc_dist.common.errors import InputError, InputMistakes, noted
from mimc_dist.estimand.quantity_options import request_of
from mimc_dist.formula import tree
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.scope import Scope, named
from mimc_dist.formula.tree import FieldSymbol
from mimc_dist.problem import schema
from mimc_dist.problem.callables import FunctionOfModes
from mimc_dist.problem.key_hints import about_formula
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.schema import FieldTable, MultiplicativeTable, ProblemTable
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.equation import Equation, ModalNoiseTerm
from mimc_dist.spde.model.field_values import points_in
from mimc_dist.spde.model.normal_form import Field
from mimc_dist.spde.model.quantity import KINDS, MAX_ENTRIES, Quantity

#: Every run has solutions with this many times the modes of its coarsest.
_REFINED = 8
_MODE = ("k", "w", "lambda")
#: For each key of a system's [fields.NAME]: the corresponding key in an equation of one field.
_KEYS_OF_ONE = {"f": "drift.f", "variances": "noise.variances", "g": "noise.g"}
_KEYS_OF_ONE |= {"initial": "initial.function"}


def translate(
    statement: ProblemTable, parameters: Parameters, earlier: Sequence[str] = ()
) -> Equation:
    """Build a validated problem's `Equation`, or raise all its mistakes, the `earlier` ones too.

    After `earlier` mistakes `statement` is incomplete, so conflicts between keys are not reported.
    """
    translator = _Translator(statement, parameters)
    parts = translator.parts()
    if mistakes := [*(earlier or translator.conflicts), *translator.unreadable]:
        raise InputMistakes(*dict.fromkeys(mistakes))
    return Equation(**parts)


class _Translator:
    """The reader of a validated problem's formulas, which collects their mistakes as it goes."""

    def __init__(self, statement: ProblemTable, parameters: Parameters) -> None:
        self._statement, self._parameters = statement, parameters
        self._basis = Basis(statement.space.basis, tuple(statement.space.lengths))
        self._position = COORDINATES[: self._basis.dimensions]
        self._names = list(statement.fields or ["u"])
        #: The messages for formulas that cannot be read, and for keys that conflict.
        self.unreadable: list[str] = []
        self.conflicts: list[str] = []

    def parts(self) -> dict[str, Any]:
        """The keyword arguments that construct the problem's `Equation`."""
        statement, noise, drift = self._statement, self._statement.noise, self._statement.drift
        with noted(self.conflicts):
            self._check_together()
        function = statement.initial.function
        one = FieldTable(
            f=drift.f, taming=drift.taming, variances=noise.variances, g=noise.g, initial=function
        )
        fields = statement.fields or {"u": one}
        return {
            "final_time": statement.final_time,
            "basis": self._basis,
            "fields": tuple(self._field(name, given) for name, given in fields.items()),
            "noise_terms": tuple(map(self._noise_term, noise.multiplicative)),
            "coefficient_drift": self._on_coefficients("drift.coefficients", drift.coefficients),
            "quantities": self._quantities(),
            "is_stratonovich": noise.calculus == "stratonovich",
            "distributions": tuple(self._parameters.distributions.values()),
        }

    def _read(self, key: str, given: object, scope: Scope) -> Formula:
        try:
            return Formula.read(key, given, scope)
        except FormulaError as error:
            reason = str(error)
        if advice := about_formula(key, given):
            reason = f"{reason.partition('. ')[0].rstrip('?')}; {advice}"
        shown = f" = {given[:80]!r}" if isinstance(given, str) else ""
        self.unreadable.append(f"{key}{shown}: {reason.rstrip('.')}{'.' * (reason[-1] != '?')}")
        return Formula(key, tree.ONE)

    def _check_together(self) -> None:
        statement, noise = self._statement, self._statement.noise
        if statement.fields:
            for table in ("drift", "noise", "initial"):
                for key, value in (given := getattr(statement, table)):
                    usual = type(given).model_fields[key].default
                    if key != "calculus" and (type(value), value) != (type(usual), usual):
                        raise InputError(
                            f"{table}.{key}: a system would ignore it. Remove it, and give each "
                            f"[fields.NAME] its own {', '.join(FieldTable.model_fields)}."
                        )
        if noise.multiplicative and (noise.g is not None or noise.calculus == "stratonovich"):
            key = "calculus" if noise.g is None else "g"
            raise InputError(
                f"noise.{key}: it cannot stand beside [[noise.multiplicative]], which is Ito noise "
                "on each mode by itself. Keep one of the two."
            )

    def _scope(self, *words: str, random: bool = False) -> Scope:
        return self._parameters.scope(named(words), random=random)

    def _of_the_solution(self, *more: str, derivatives: bool) -> Scope:
        variables = {name: tree.name(FieldSymbol(j)) for j, name in enumerate(self._names)}
        variables |= named((*self._position, *more))
        box = self._basis.dimensions * derivatives
        return self._parameters.scope(variables, random=True, box=box)

    def _field(self, name: str, given: FieldTable) -> Field:
        statement = self._statement

        def read(key: str, scope: Scope) -> Formula | None:
            whole = f"fields.{name}.{key}" if statement.fields else _KEYS_OF_ONE.get(key, "")
            value = getattr(given, key)
            return None if value is None else self._read(whole, value, scope)

        in_w, of_modes = self._scope("k", "w"), self._scope(*_MODE)
        return Field(
            name=name,
            eigenvalues=read("eigenvalues", in_w)
            or self._read("space.eigenvalues", statement.space.eigenvalues, in_w),
            variances=read("variances", of_modes) or self._read("variances", 0, of_modes),
            drift=read("f", self._of_the_solution("t", derivatives=True)),
            taming=given.taming,
            g=read("g", self._of_the_solution("t", derivatives=False)),
            start=read("initial", self._scope(*self._position, random=True)),
            start_mean=self._read("initial.mean", statement.initial.mean, of_modes),
            start_std=self._read("initial.std", statement.initial.std, of_modes),
        )

    def _noise_term(self, term: MultiplicativeTable) -> ModalNoiseTerm:
        key = "noise.multiplicative"
        zeta = self._read(f"{key}.coefficient", term.coefficient, self._scope(*_MODE, "mu"))
        response = self._read(f"{key}.response", term.response, self._scope("u"))
        return ModalNoiseTerm(term.shift, zeta, response)

    def _on_coefficients(self, key: str, given: Any) -> FunctionOfModes | None:
        least = self._statement.hierarchy.modes or 4
        is_drift = key.startswith("drift")
        return None if given is None else FunctionOfModes(key, given, least, is_drift)

    def _quantities(self) -> dict[str, Quantity]:
        found = {}
        for name, table in self._statement.tables.items():
            with noted(self.conflicts):
                found[name] = self._quantity(f"quantities.{name}" if name else "quantity", table)
        modes = _REFINED * (self._statement.hierarchy.modes or 4)
        if (entries := sum(each.entries(modes) for each in found.values())) > MAX_ENTRIES:
            self.conflicts.append(
                f"{'quantities' if self._statement.quantities else 'quantity'}: times x points or "
                f"modes x levels come to {entries:,} numbers or more, and the limit is "
                f"{MAX_ENTRIES:,}. Ask for fewer."
            )
        return found

    def _quantity(self, key: str, given: schema.QuantityTable) -> Quantity:
        kind, names = KINDS[given.kind], self._names
        # With no phi it reads the field called u, or else the first.
        field, phi = names.index("u") if "u" in names else 0, None
        if "phi" not in kind.needs and isinstance(given.phi, str) and given.phi.strip() in names:
            field = names.index(given.phi.strip())
        elif given.phi is not None and kind.takes_phi:
            phi = self._read(f"{key}.phi", given.phi, self._of_the_solution(derivatives=True))
        elif given.phi is not None:
            raise InputError(f'{key}.phi: kind = "{given.kind}" would ignore it. Remove it.')
        _check_needs(key, given)
        readers: dict[str, Callable[[], object]] = {
            "phi": lambda: phi,
            "at": lambda: points_in(self._basis, given.at or [], f"{key}.at"),
            "psi": lambda: self._on_coefficients(f"{key}.psi", given.psi),
            "modes": lambda: given.modes,
        }
        own = kind.parts(*(readers[word]() for word in kind.needs))
        parts: dict[str, Any] = {"phi": phi, "field": field} | own
        time = given.time if isinstance(given.time, str) else "listed"
        times = [] if isinstance(given.time, str) else self._within_the_run(key, given.time)
        quantity = Quantity(**parts, time=time, request=request_of(key, given, given.kind, times))
        return quantity.with_its_range(self._basis.volume, self._statement.final_time)

    def _within_the_run(self, key: str, times: list[float]) -> list[float]:
        end = self._statement.final_time
        for time in times:
            if not 0 <= time <= end * (1 + 1e-12):
                raise InputError(
                    f"{key}.time: {time:g} is not between 0 and final_time, which is {end:g}. "
                    "Remove it, or change final_time."
                )
        return times


def _check_needs(key: str, given: schema.QuantityTable) -> None:
    needs = KINDS[given.kind].needs
    for word in ("phi", "at", "psi", "modes"):
        if getattr(given, word) is None and word in needs:
            raise InputError(
                f'{key}.{word}: it is missing, and kind = "{given.kind}" needs it. Add it.'
            )
        if getattr(given, word) is not None and word not in (*needs, "phi"):
            user = next(name for name, each in KINDS.items() if word in each.needs)
            raise InputError(
                f'{key}.{word}: kind = "{given.kind}" would ignore it. '
                f'Set kind = "{user}", or remove {word}.'
            )
