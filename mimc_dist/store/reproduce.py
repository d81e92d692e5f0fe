"""The shell command, or the Python call, that repeats the run or study stored in a folder."""

from pprint import pformat

import numpy as np

from mimc_dist.estimand.protocol import Data
from mimc_dist.estimand.settings import REDUCTIONS
from mimc_dist.store.folder import PROBLEM
from mimc_dist.store.header import set_in
from mimc_dist.store.migrations import current_settings, design_of
from mimc_dist.store.shell_quoting import command_line

#: For each kind of folder: the `mimc` subcommand, and the Python function, that create it.
_COMMANDS = {"run": "run", "sweep": "sweep", "rates": "rates", "comparison": "compare"}
_FUNCTIONS = _COMMANDS | {"run": "estimate"}


def _arguments(header: Data, result: Data) -> Data:
    """The arguments of a stored run or study that differ from their defaults."""
    kind, usual = header["kind"], dict.fromkeys(REDUCTIONS, header["kind"] != "rates")
    if kind in ("run", "sweep"):
        given = {"vary": header.get("study", {}).get("vary")} | current_settings(header["settings"])
        given["control_variate"] |= given["schedule"] != "adaptive"  # where it has no say
        given |= usual if given["schedule"] != "adaptive" or given["method"] == "mc" else {}
    else:
        given = design_of(header, result) | header.get("settings", {})
        given.pop("reduces_reference", None)
        is_true = not given.pop("reference_rmse", 0) and given.get("reference") is not None
        given["reference"] = np.ravel(given["reference"]).tolist() if is_true else None
    usual |= {"method": "mimc", "schedule": "adaptive", "repeats": 1, "confidence": 0.95}
    usual["control_variate"] = kind != "rates"
    return {key: value for key, value in given.items() if value not in (None, usual.get(key))}


def shell_command(header: Data, result: Data) -> str:
    words = ["mimc", _COMMANDS[header["kind"]], header.get("source", PROBLEM)]
    for key, value in _arguments(header, result).items():
        option = key.replace("_", "-")
        if isinstance(value, dict):
            for name, values in value.items():
                words += [f"--{option}", f"{name}={','.join(map(str, values))}"]
        elif isinstance(value, bool):
            words.append(f"--{option}" if value else f"--no-{option}")
        else:
            items = value if isinstance(value, list) else [value]
            words += [f"--{option}", ",".join(map(str, items))]
    for name, value in set_in(header).items():
        words += ["--set", f"{name}={value}"]
    return command_line(words)


def python_call(header: Data, result: Data) -> str:
    problem = "...  # your sampler"
    if header["problem"]:
        given = header.get("study", {}).get("keys", header["problem"]).items()
        keys = (f"    {key}={pformat(own, width=200, sort_dicts=False)},\n" for key, own in given)
        problem = f"md.Problem(\n{''.join(keys)})"
    arguments = ", ".join(f"{key}={value!r}" for key, value in _arguments(header, result).items())
    call = f"result = md.{_FUNCTIONS[header['kind']]}(problem, {arguments})"
    return f"import mimc_dist as md\n\nproblem = {problem}\n{call}"
