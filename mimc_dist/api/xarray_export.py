"""The export of results as xarray datasets and as NetCDF files."""

from __future__ import annotations

import errno
import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist._version import VERSION
from mimc_dist.api.labelled import NamedAxis, as_estimated, estimate_in, in_the_box
from mimc_dist.common.errors import InputError
from mimc_dist.store.files import PathLike, exporting
from mimc_dist.store.snapshot import Snapshot

if TYPE_CHECKING:
    import xarray

#: The most field values in a dataset, which take 1 GiB.
MAX_VALUES = 2**27
#: The size of a trial write that finds the operating system's reason for a NetCDF failure.
_TRIAL_BYTES = 2**20
_ERRORS = ("rmse", "bias", "std_error", "tol")

#: An xarray variable, as (dimensions, values, attributes).
DatasetVariable = tuple[tuple[str, ...], Any, dict[str, Any]]


def require(*packages: str) -> None:
    for package in packages:
        if not find_spec(package):
            raise InputError(
                f'This needs {package}, which is missing. In a clone, pip install ".[xarray]".'
            )


def check_size(count: int) -> None:
    if count > MAX_VALUES:
        raise InputError(
            f"points: the values come to {count:,} numbers, and the limit is {MAX_VALUES:,}. "
            "Give fewer points, or write a CSV file."
        )


class XarrayBuilder:
    """A builder of an xarray dataset, which gives variables and axes unique NetCDF-safe names."""

    def __init__(self, reserved: Sequence[str] = ()) -> None:
        self.variables: dict[str, DatasetVariable] = {}
        self.coordinates: dict[str, DatasetVariable] = {}
        self._taken, self._axes = {*reserved}, list[tuple[NamedAxis, str]]()

    def _free(self, *wishes: str) -> str:
        names = [re.sub(r"^\W|/|\s$", "_", unicodedata.normalize("NFC", wish)) for wish in wishes]
        name = next((name for name in names if name not in self._taken), names[-1])
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def dimension(self, axis: NamedAxis, owner: str, *, is_shared: bool = True) -> str:
        """Add `axis` and return its name, with `owner` appended if another axis has that name."""
        for other, name in self._axes if is_shared else ():
            pairs = zip(axis.labels.values(), other.labels.values(), strict=False)
            is_alike = (other.name, *other.labels) == (axis.name, *axis.labels)
            if is_alike and all(np.array_equal(*pair) for pair in pairs):
                return name
        name = self._free(axis.name, f"{axis.name}_{owner}")
        for key, values in axis.labels.items():
            label = name if key == axis.name else self._free(key, f"{key}_{owner}")
            self.coordinates[label] = (name,), values, {}
        self._axes += [(axis, name)] * is_shared
        return name

    def add(self, name: str, dimensions: Sequence[str], values: Any, **attributes: Any) -> None:
        self.variables[self._free(name)] = tuple(dimensions), values, attributes

    def dataset(self, facts: Mapping[str, Any]) -> xarray.Dataset:
        require("xarray")
        import xarray

        text = {"name": facts["name"], "problem": json.dumps(facts["problem"])}
        text |= {key: facts[key] for key in ("status", "method", "confidence") if key in facts}
        text |= {"warnings": "\n".join(facts["warnings"])} if facts.get("warnings") else {}
        text["name"] = text["name"].encode(errors="backslashreplace").decode()
        attributes = text | {"seed": np.uint64(facts["seed"]), "source": f"mimc-dist {VERSION}"}
        return xarray.Dataset(self.variables, self.coordinates, attributes)


def _built(
    run: Snapshot, points: ArrayLike | None, reserved: Sequence[str] = (), *, is_shared: bool = True
) -> XarrayBuilder:
    builder = XarrayBuilder(reserved)
    forms = list[tuple[str, str, Snapshot, Any, list[str]]]()
    for name, own in sorted(run.each().items(), key=lambda item: item[1].quantity != "field"):
        estimate_in(own)
        labelled = [("", as_estimated(own))]
        if own.quantity == "field":
            each = in_the_box(own, points, slice(1)).arrays["estimate"].size
            check_size(each * max(len(own.times), 1))
            labelled = [("", in_the_box(own, points)), ("coefficients", labelled[0][1])]
        for form, one in labelled:
            shared = [is_shared or not (form and axis.name == "mode") for axis in one.axes]
            pairs = zip(one.axes, shared, strict=True)
            dimensions = [builder.dimension(axis, name, is_shared=each) for axis, each in pairs]
            forms.append((name, form, own, one, dimensions))
    for name, form, own, one, dimensions in forms:  # The quantities' own names come first.
        if not form:
            about = {"kind": own.quantity, "statistic": own.statistic}
            about |= {key: text for key in ("derivative", "formula") if (text := getattr(own, key))}
            about = {"long_name": name or "estimate", **about}
            builder.add(name or "estimate", dimensions, one.arrays["estimate"], **about)
    for name, form, own, one, dimensions in forms:
        for key, values in one.arrays.items():
            if words := [word for word in (form, key) if word not in ("", "estimate")]:
                builder.add("_".join(filter(None, (name, *words))), dimensions, values)
        for key in () if form else _ERRORS:
            error = getattr(own, key)
            builder.add(f"{name}_{key}" if name else key, (), math.nan if error is None else error)
    return builder


def of_a_run(run: Snapshot, points: ArrayLike | None) -> xarray.Dataset:
    return _built(run, points).dataset(run.to_dict())


def of_a_sweep(
    findings: Mapping[str, Any], runs: Sequence[Snapshot | None], points: ArrayLike | None
) -> xarray.Dataset:
    vary, whole = findings["vary"], XarrayBuilder()
    outer = [whole.dimension(NamedAxis(key, {key: np.array(at)}), "") for key, at in vary.items()]
    grid = [len(values) for values in vary.values()]
    whole.add("status", outer, np.reshape([run["status"] for run in findings["runs"]], grid))
    reserved = [*outer, *whole.variables]
    begun = {number: run for number, run in enumerate(runs) if run and run.rmse is not None}
    parts = {j: _built(run, points, reserved, is_shared=False) for j, run in begun.items()}

    def stacked(each: dict[int, DatasetVariable], padding: float) -> DatasetVariable:
        (dimensions, _, attributes), *_ = each.values()
        shapes = [np.shape(values) for _, values, _ in each.values()]
        shape = tuple(map(max, zip(*shapes, strict=True)))
        check_size(len(runs) * math.prod(shape))
        stack = np.full((len(runs), *shape), math.nan)
        for number, (_, values, _) in each.items():
            stack[number] = padding
            stack[number, ...][tuple(map(slice, np.shape(values)))] = values
        return (*outer, *dimensions), stack.reshape(*grid, *shape), attributes

    for name in {name: None for part in parts.values() for name in part.variables}:
        each = {n: part.variables[name] for n, part in parts.items() if name in part.variables}
        whole.variables[name] = stacked(each, 0.0 if name.endswith("coefficients") else math.nan)
    for name in {name: None for part in parts.values() for name in part.coordinates}:
        each = {n: part.coordinates[name] for n, part in parts.items() if name in part.coordinates}
        longest = max(each.values(), key=lambda variable: len(variable[1]))
        if all(np.array_equal(at, longest[1][: len(at)]) for _, at, _ in each.values()):
            whole.coordinates[name] = longest
        else:  # It changes with a parameter, and so cannot be an index.
            whole.coordinates[f"{name}_at"] = stacked(each, math.nan)
    return whole.dataset(findings)


def write(dataset: xarray.Dataset, path: PathLike) -> None:
    require("netCDF4")
    with exporting(path) as partial:
        try:
            dataset.to_netcdf(partial, engine="netcdf4")
        except (OSError, RuntimeError) as error:
            # The library's reasons are guesses, such as no permission on a disk that is full.
            with partial.open("ab") as file:
                file.write(bytes(_TRIAL_BYTES))
            raise OSError(errno.EIO, f"the NetCDF library failed ({error})") from error
