"""What a command line names to estimate: a problem file, a model file, or FILE.py:NAME."""

import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import mimc_dist as md

_PYTHON = re.compile(r"(.+\.py)(?::(\w*))?", re.DOTALL)


def named_estimand(source: Path, parameters: Mapping[str, str] | None = None) -> Any:
    """The estimand that `source` names. A Python file is run, which only the user can ask for."""
    from mimc_dist.api.adapters import estimand_of

    if not (python := _PYTHON.fullmatch(str(source))):
        estimand = estimand_of(md.load(source, parameters))
    elif parameters:
        raise md.InputError(f"--set: {source} is Python, which sets its own parameters.")
    else:
        estimand = estimand_of(_member(Path(python[1]), python[2]))
    if python or not estimand.text:
        estimand.source = str(source)
    return estimand


def named_problem(source: Path, parameters: Mapping[str, str]) -> "md.Problem":
    """The problem in the file `source`, for a command that takes no solver of the user's own."""
    if _PYTHON.fullmatch(str(source)) or not isinstance(
        problem := md.load(source, parameters), md.Problem
    ):
        raise md.InputError(
            f"{source}: this command needs a problem file. A solver of your own can be given to "
            "run, resume, rates and compare."
        )
    return problem


def _member(path: Path, name: str | None) -> object:
    if not name:
        raise md.InputError(f"{path}: name the solver in it too, as in {path}:solver.")
    members = vars(_imported(path))
    if name not in members:
        fit = [key for key, each in members.items() if isinstance(each, md.Sampler | md.Problem)]
        remedy = f"Name one of: {', '.join(fit)}" if fit else f"Add {name} = md.Solver(function)"
        raise md.InputError(f"{path}: it defines no {name}. {remedy}.")
    return members[name]


def _imported(path: Path) -> ModuleType:
    """A Python file as a module, which can import those beside it."""
    if not path.is_file():
        raise md.InputError(f"{path}: there is no such file. Check the name.")
    path = path.absolute()
    sys.path.append(str(path.parent))  # last, so that nothing there stands in for a package
    is_free = path.stem.isidentifier() and path.stem not in sys.modules
    found = find_spec(path.stem) if is_free else None
    name = path.stem if found and found.origin == str(path) else f"_mimc_source_{len(sys.path)}"
    spec = spec_from_file_location(name, path)
    assert spec
    assert spec.loader
    module = sys.modules[name] = module_from_spec(spec)
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        own = [at for at in traceback.extract_tb(error.__traceback__) if at.filename == str(path)]
        line = f", line {own[-1].lineno}" if own else ""
        kind = "" if isinstance(error, md.MimcError) else f"it raised {type(error).__name__}: "
        raise md.InputError(f"{path}{line}: {kind}{error}") from error
    finally:
        sys.argv = arguments
    return module


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Send what a user's code prints, here or in local workers, away from a command's results."""
    try:
        sys.stdout.flush()
        saved = os.dup(1)
        os.dup2(2, 1)
    except (OSError, AttributeError):  # One of the streams is closed.
        yield
        return
    try:
        yield
    finally:
        try:
            sys.stdout.flush()
        finally:
            os.dup2(saved, 1)
            os.close(saved)
