"""The public `Program`: a solver that is an executable, started once for each solution."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import CallFailed, InputError
from mimc_dist.estimand.hierarchy import Samples
from mimc_dist.inputs.encodings import decoded
from mimc_dist.inputs.validation import validate
from mimc_dist.store.shell_quoting import command_line
from mimc_dist.user_solvers.external.launcher import MOST_OUTPUT, CallFiles, called
from mimc_dist.user_solvers.external.model import ExternalModel
from mimc_dist.user_solvers.external.outputs import numbers_in
from mimc_dist.user_solvers.external.schema import HOME, SEED, ProgramTable
from mimc_dist.user_solvers.external.templates import Template


class Program(ExternalModel):
    """An executable as a solver. The keywords are the keys of a model file.

        Program(["./heat", "--cells={8 * 2^level}", "--seed={seed}"], seconds=2)

    Each call is started without a shell, in an empty scratch folder. `seconds` is about how long
    one takes on the coarsest level. A relative path of the executable, and the placeholder {home},
    refer to `home`, which by default is the working directory.
    """

    def __init__(
        self, command: Sequence[Any], *, home: str | os.PathLike[str] = "", **keys: Any
    ) -> None:
        table = validate(ProgramTable, {"command": command, **keys})
        super().__init__(table, Path(table.command[0]).name)
        self._home, names = Path(home).absolute(), (SEED, HOME, *table.inputs)
        self._words = [Template.read("command", w, table.directions, names) for w in table.command]
        self._check_used("command", self._words, ())
        for name in (each.file for each in (table.output, *table.quantities.values())):
            if name and (os.path.isabs(name) or ".." in Path(name).parts):
                raise InputError(
                    f"file: {name!r} is outside the scratch folder, so all calls would share it. "
                    "Give a name in the folder in which the program is started."
                )
        # Any other program may exist only where the workers are.
        first = table.command[0]
        if _is_relative(first) and "{" not in first and not (self._home / first).is_file():
            raise InputError(f"command: there is no {self._home / first}. Build it first.")

    def _call(self, index: Index, values: dict[str, Any]) -> Samples:
        found = (each.value(index, values | {HOME: str(self._home)}) for each in self._words)
        words = [str(word) for each in found for word in (each if type(each) is list else [each])]
        words[0] = str(self._home / words[0]) if _is_relative(words[0]) else words[0]
        try:
            with called(words, self._time_limit(index)) as files:
                return self._result(partial(_numbers, files))
        except CallFailed as failure:
            failure.args, failure.command = (f"{failure}{self._hint(words)}",), command_line(words)
            raise

    def _hint(self, words: list[str]) -> str:
        """Advice for a failed call, if an argument names a file that its scratch folder lacks."""
        for j, word in enumerate(words):
            if not os.path.isabs(word) and os.path.isfile(self._home / word):
                why = "It runs in an empty folder" if j else "A bare name is sought on the PATH"
                return f"\n  {why}. If it needs your file {word}, write {{home}}/{word}."
        return ""


def _is_relative(program: str) -> bool:
    return bool(os.path.dirname(program)) and not os.path.isabs(program)


def _numbers(files: CallFiles, name: str | None, after: str | None) -> list[float]:
    try:
        with (files.scratch / name if name else files.stdout).open("rb") as file:
            data = file.read(MOST_OUTPUT + 1)
    except OSError as error:
        raise CallFailed(f"the program left no {name} to read: {error.strerror}.") from None
    if len(data) > MOST_OUTPUT:
        raise CallFailed(f"its file {name} has more than {MOST_OUTPUT >> 20} MiB. Write less.")
    return numbers_in(decoded(data)[0], name or "standard output", after)
