"""The public function `load`, which reads a problem file or a model file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mimc_dist.common.errors import InputError
from mimc_dist.inputs.toml_files import read_toml
from mimc_dist.problem.problem import problem_from_toml

#: A file with any of these keys describes a program or a UM-Bridge model.
_OF_A_MODEL = {"command", "url", "seconds"}


def load(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None = None) -> Any:
    """Read a problem file as a `Problem`, or a model file as a `Program` or a `UMBridge`.

    `parameters` overrides values in a problem's [parameters] table. Nothing is run.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load: {path!r:.60} is not a path. For a dict, write Problem(**keys).")
    text, keys = read_toml(path := Path(path))
    if not keys.keys() & _OF_A_MODEL:
        return problem_from_toml(path, text, keys, parameters)
    from mimc_dist.user_solvers.external.program import Program
    from mimc_dist.user_solvers.external.um_bridge import UMBridge

    try:
        if parameters:
            raise InputError("a model file has no parameters to set. Change the file.")
        if "url" in keys:
            return UMBridge(**keys)
        home = path.parent / str(keys.pop("home", ""))
        return Program(keys.pop("command", None), home=home, **keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
