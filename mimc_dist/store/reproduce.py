"""The command, or the Python, that repeats what a run folder holds."""

from pprint import pformat
from typing import Any

import numpy as np

from mimc_dist.estimand.settings import REDUCTIONS
from mimc_dist.store.folder import PROBLEM
from mimc_dist.store.header import set_in
from mimc_dist.store.quoting import command_line

Data = dict[str, Any]

#: For each kind of folder: the command, the function, and whether it has a control variate unasked.
_KINDS = {
    "run": ("run", "estimate", True),
    "sweep": ("sweep", "sweep", True),
    "rates": ("rates", "rates", False),
    "comparison": ("compare", "compare", True),
}


def _comparison_arguments(result: Data) -> Data:
    given = {key: result[key] for key in ("tols", "repeats", "seed")}
    given["methods"] = [f"{fit['method']}:{fit['schedule']}" for fit in result["slopes"]]
    slopes = {run["control_variate"] for run in result["runs"] if run["schedule"] == "adaptive"}
    given["control_variate"] = not (result["problem"] and slopes == {None})
    reference = result["reference"]
    if reference["estimate"] is not None and not reference["rmse"]:  # The user gave the truth.
        given["reference"] = np.ravel(reference["estimate"]).tolist()
    return given


def _reductions(header: Data, given: Data) -> Data:
    """The reductions' arguments. One that has no say is left at its default."""
    asked = header.get("study", {}) | header.get("settings", {})
    if header["kind"] == "rates":
        return {key: asked.get(key) or None for key in REDUCTIONS}
    has_a_say = given.get("schedule", "adaptive") == "adaptive" and given.get("method") != "mc"
    return {key: False if has_a_say and not asked.get(key) else None for key in REDUCTIONS}


def _arguments(header: Data, result: Data) -> Data:
    """The arguments that differ from their defaults."""
    if header["kind"] in ("run", "sweep"):
        given = {"vary": header.get("study", {}).get("vary"), **header["settings"]}
        given["control_variate"] |= given["schedule"] != "adaptive"  # where it has no say
    elif "kind" not in result:  # a study that has no findings yet
        given = header["study"] | header.get("settings", {})
        given.pop("reduces_reference", None)
        if given.pop("reference_rmse", 0):
            del given["reference"]
        elif given.get("reference") is not None:
            given["reference"] = np.ravel(given["reference"]).tolist()
    elif header["kind"] == "rates":
        given = {key: result[key] for key in ("max_index", "samples", "seed")}
        given["control_variate"] = result["control_variate"] is not None
    else:
        given = _comparison_arguments(result) | header.get("settings", {})
    given |= _reductions(header, given)
    defaults = {"method": "mimc", "schedule": "adaptive", "repeats": 1, "confidence": 0.95}
    defaults["control_variate"] = _KINDS[header["kind"]][2]
    return {key: value for key, value in given.items() if value not in (None, defaults.get(key))}


def shell_command(header: Data, result: Data) -> str:
    words = ["mimc", _KINDS[header["kind"]][0], PROBLEM]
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
        keys = (
            f"    {key}={pformat(value, width=200, sort_dicts=False)},\n"
            for key, value in header.get("study", {}).get("keys", header["problem"]).items()
        )
        problem = f"md.Problem(\n{''.join(keys)})"
    arguments = ", ".join(f"{key}={value!r}" for key, value in _arguments(header, result).items())
    call = f"result = md.{_KINDS[header['kind']][1]}(problem, {arguments})"
    return f"import mimc_dist as md\n\nproblem = {problem}\n{call}"
