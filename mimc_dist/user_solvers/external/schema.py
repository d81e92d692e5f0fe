"""The keys of a model file, which are also the keywords of `Program` and `UMBridge`."""

import os
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mimc_dist.formula.functions import CONSTANTS, FUNCTIONS
from mimc_dist.inputs.validation import Table
from mimc_dist.spde.model.distributions import DISTRIBUTIONS, Distribution

#: The names whose values a run fills in, besides those of the levels and the inputs.
SEED, HOME = "seed", "home"

_KEY_HINTS = {
    "seconds": ("time runtime duration", "about how long one call takes on the coarsest level"),
    "time_limit": ("timeout walltime max_time", "the seconds after which a call is given up"),
    "directions": ("levels", 'it names the levels, as in ["mesh"], and is [] if there are none'),
    "max_index": ("max_level", ""),
    "inputs": ("input parameters random", "each is a law, as in k = { normal = [0, 1] }"),
}


def _listed(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given]


def _names(given: object) -> object:
    if isinstance(given, int):
        raise ValueError('it must name the levels, as in ["mesh", "time"], or be [] for none')
    return _listed(given)


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z]\w*", text, re.ASCII):
        raise ValueError(f"{text!r} cannot be a name. Use a letter, then letters, digits or _")
    if text in (SEED, HOME, *CONSTANTS, *FUNCTIONS):
        raise ValueError(f"{text} already has a meaning. Choose another name")
    return text


def _words(given: object) -> list[str]:
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(
            'it must be a list with one text for each argument, as in ["./solve", "--level", '
            '"{level}", "{seed}"]. No shell splits it'
        )
    words = [os.fspath(word) if isinstance(word, os.PathLike) else word for word in given]
    for word in words:
        if isinstance(word, bool) or not isinstance(word, str | int | float) or "\0" in str(word):
            raise ValueError(f"{word!r:.60} cannot be an argument. Write it as text, in quotes")
    return list(map(str, words))


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s/]+\S*", text := text.strip()):
        raise ValueError(f"{text!r:.80} is not an address. Write it like http://localhost:4242")
    return text.rstrip("/")


_Name = Annotated[str, AfterValidator(_name)]
_Pair = tuple[float, float] | None


class InputTable(Table):
    """One random input: its law, and its `size` if it is a vector of independent numbers."""

    normal: _Pair = None
    uniform: _Pair = None
    lognormal: _Pair = None
    size: Any = None

    @property
    def _laws(self) -> list[Distribution]:
        return [Distribution(kind, *own) for kind in DISTRIBUTIONS if (own := getattr(self, kind))]

    @property
    def law(self) -> Distribution:
        return self._laws[0]

    @model_validator(mode="after")
    def _has_one_law(self) -> Self:
        if len(self._laws) != 1:
            raise ValueError(
                "it needs one law. Write { uniform = [low, high] }, { normal = [mean, std] } or "
                "{ lognormal = [mean, std] }"
            )
        if self.law.second < (self.law.first if self.uniform else 0):
            raise ValueError("its high is below its low" if self.uniform else "its std is negative")
        return self


class OutputTable(Table):
    """Where a result's numbers are: in which `file`, `after` which label, at which `position`."""

    file: str | None = Field(default=None, min_length=1)
    after: str | None = Field(default=None, pattern=r"\S")
    position: Annotated[list[Annotated[int, Field(ge=1)]], BeforeValidator(_listed)] | None = None


class QuantityTable(OutputTable):
    """A named quantity: where its numbers are, and the options that `Solver` checks."""

    statistic: Any = None
    levels: Any = None
    tol: Any = None
    rel_tol: Any = None


class ModelTable(Table):
    """The keys that programs and UM-Bridge models share. Those of `Solver` are checked by it."""

    KEY_HINTS = _KEY_HINTS

    seconds: float = Field(gt=0)
    directions: Annotated[list[_Name], BeforeValidator(_names)] = Field(["level"])
    inputs: dict[_Name, InputTable] = Field({})
    cost: Any = None
    time_limit: Any = None
    output: OutputTable = OutputTable()
    quantities: dict[str, QuantityTable] = Field({})
    derived: Any = None
    check_seconds: Any = None
    max_index: Any = None
    weak_rates: Any = None
    resolved_at: Any = None
    norm: Any = None


class ProgramTable(ModelTable):
    KEY_HINTS = _KEY_HINTS | {"command": ("program executable cmd args arguments", "")}

    command: Annotated[list[str], BeforeValidator(_words)]
    #: `Program` takes this apart from the others. It is here so that messages list it.
    home: Any = None


class UMBridgeTable(ModelTable):
    KEY_HINTS = _KEY_HINTS | {"model": ("name", "")}

    url: Annotated[str, AfterValidator(_url)]
    model: str | None = None
    config: dict[str, Any] = Field({})
