"""Sample paths: single solutions, to look at an equation before estimating anything."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mimc_dist.api import xarray_export
from mimc_dist.api.csv_files import CELLS_AT_ONCE, write_csv
from mimc_dist.api.labelled import NamedAxis, box_axes, numbered, size_of
from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError, SamplingError
from mimc_dist.estimand.protocol import Data
from mimc_dist.estimand.settings import chosen_seed, whole
from mimc_dist.formula.complex_numbers import part_names, whole_name
from mimc_dist.monitor.array_entries import MOST_CURVES
from mimc_dist.monitor.formatting import counted
from mimc_dist.monitor.quantity_text import title_of
from mimc_dist.problem.problem import Problem, problem_estimand
from mimc_dist.spde import numpy_backend
from mimc_dist.spde.ensemble import at_length
from mimc_dist.spde.model.basis import COORDINATES, Basis
from mimc_dist.spde.model.equation import MAX_MODES, MAX_STEPS, Equation
from mimc_dist.spde.model.field_values import SpectralField, points_in, points_or_grid
from mimc_dist.spde.tuning.blow_up_restart import blow_up_advice, fallback
from mimc_dist.spde.tuning.burn_in import find_burn_in
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.pilots import Pilots
from mimc_dist.spde.tuning.questions import MOST_PILOT_WORK
from mimc_dist.spde.tuning.tune import tune
from mimc_dist.store.files import PathLike

if TYPE_CHECKING:
    import xarray

    from mimc_dist.monitor.plot import Plot

MAX_PATH_NUMBERS = 2**27
#: A CSV file of paths has about this many output times.
_TIMES_WRITTEN = 32
#: A figure's pixels along each axis: in one dimension, and in two or three.
_PIXELS = (257, 97)


@dataclass(frozen=True, eq=False)
class Paths:
    """Sample paths. `coefficients` is (paths, times, modes); in a system, the observed field's.

    With no space there is one mode, whose coefficient is the value. A complex field has complex
    coefficients and values, and is exported as two real fields, such as u_real and u_imag.
    """

    times: Floats
    coefficients: Floats
    seed: int
    fields: dict[str, Floats]
    #: Each field with its basis and its wall data; and the observed one's name.
    _spectral: dict[str, SpectralField]
    _observed: str
    #: The problem's name and keys, for figures and exported attributes.
    _label: Data

    def __repr__(self) -> str:
        count, times, modes = self.coefficients.shape
        size = f"{times - 1} steps" + f" and {modes} modes" * self._basis.has_space
        return f"{count} path(s) of {size}, seed {self.seed}"

    @property
    def _basis(self) -> Basis:
        return self._spectral[self._observed].basis

    def evaluate(self, points: ArrayLike | None = None, field: str | None = None) -> Floats:
        """The paths' values at `points`: (paths, times, points). In a system, `field` picks one.

        With no space there are no points, and the result is (paths, times).
        """
        if field is not None and field not in self.fields:
            raise InputError(f"field: {field!r:.60} is not one of {', '.join(self.fields)}.")
        own = self._spectral[field or self._observed]
        if not self._basis.has_space:
            return own.at(self._box_axes(points)[1])[..., 0]
        return own.at(points_in(self._basis, [[]] if points is None else points, "points"))

    def _box_axes(self, points: ArrayLike | None) -> tuple[list[NamedAxis], Floats]:
        """The axes of the `points` or of a uniform grid, and those points from the box's corner."""
        if self._basis.has_space:
            axes, places = box_axes(self._basis, points)
            return axes, places - self._basis.corner
        if points is not None:
            raise InputError("points: the problem has no space. Leave them out.")
        return [], np.zeros((1, 1))

    def to_csv(self, path: PathLike, points: ArrayLike | None = None) -> None:
        """Write CSV: a row per point at about 32 times, ends included, and a column per path.

        A system has a column for each field and path, named as in v_1. With no space, every step
        has a row.
        """
        basis, count, places = self._basis, len(self.coefficients), self._box_axes(points)[1]
        axes = COORDINATES[: basis.dimensions * basis.has_space]
        even = np.linspace(0, len(self.times) - 1, _TIMES_WRITTEN + 1 if axes else len(self.times))
        names = list(_in_reals(self.fields))
        names = names if names[1:] else ["path"]
        columns = [f"{name}_{j + 1}" for name in names for j in range(count)]
        pieces = math.ceil(len(places) / max(CELLS_AT_ONCE // len(columns), 1))
        given = np.array_split(points_or_grid(basis, points)[: len(places), : len(axes)], pieces)

        def rows() -> Iterator[list[float]]:
            for step in np.unique(even.round().astype(int)):
                for piece, labels in zip(np.array_split(places, pieces), given, strict=True):
                    own = {name: each[:, step].at(piece).T for name, each in self._spectral.items()}
                    values = _in_reals(own).values()
                    times = np.full(len(piece), self.times[step])
                    yield from np.column_stack([times, labels, *values]).tolist()

        write_csv(path, ["t", *axes, *columns], rows())

    def to_xarray(self, points: ArrayLike | None = None) -> xarray.Dataset:
        """A dataset of each field's coefficients, and values at `points` or on a uniform grid."""
        (count, _, modes), builder = self.coefficients.shape, xarray_export.XarrayBuilder()
        middle, places = self._box_axes(points)
        xarray_export.check_size(
            len(_in_reals(self.fields)) * count * len(self.times) * len(places)
        )
        axes = [numbered("path", count), NamedAxis("t", {"t": self.times}), *middle]
        dimensions = [builder.dimension(axis, "") for axis in axes]
        mode = builder.dimension(numbered("mode", modes), "") if middle else ""
        values = _in_reals({name: each.at(places) for name, each in self._spectral.items()})
        for name, coefficients in _in_reals(self.fields).items():
            builder.add(name, dimensions, values[name].reshape(list(map(size_of, axes))))
            if middle:
                builder.add(f"{name}_coefficients", [*dimensions[:2], mode], coefficients)
        return builder.dataset(self._label | {"seed": self.seed})

    def to_netcdf(self, path: PathLike, points: ArrayLike | None = None) -> None:
        """Write the dataset of `to_xarray` as a NetCDF file."""
        xarray_export.write(self.to_xarray(points), path)

    def plot(self) -> Plot:
        """Figures of each field of the first path: over x and t in 1D, else at the final time.

        A complex field is drawn as its modulus and its phase.
        """
        from mimc_dist.monitor.figures.answer import colour_map, profiles  # Bokeh is slow to import
        from mimc_dist.monitor.plot import Plot

        basis, end, figures = self._basis, f"t = {self.times[-1]:g}", {}
        lengths, several = basis.lengths, counted(len(self.coefficients[:MOST_CURVES]), "path")
        axes = [np.linspace(0, length, _PIXELS[len(lengths) > 1]) for length in lengths[:2]]
        grids = np.meshgrid(*axes, *([length / 2] for length in lengths[2:]))
        places = np.stack([grid.ravel() for grid in grids], axis=1)
        shown = {x: at + low for x, at, low in zip("xy", axes, basis.origin, strict=False)}
        views = [
            (*view, each) for name, each in self._spectral.items() for view in _views(name, each)
        ]
        for name, seen, each in views:
            if not basis.has_space:
                values = seen(each.coefficients[:MOST_CURVES, :, 0])
                figures[name] = profiles(several, name, {"t": self.times}, values)
            elif len(lengths) == 1:
                t = np.linspace(0, self.times[-1], min(len(self.times), _PIXELS[0]))
                kept = np.linspace(0, len(self.times) - 1, len(t)).round().astype(int)
                figures[name] = colour_map(
                    "One path", name, shown | {"t": t}, seen(each[0, kept].at(places))
                )
                last = seen(each[:MOST_CURVES, -1].at(places))
                figures[f"{name} at the end"] = profiles(f"{several} at {end}", name, shown, last)
            else:
                values = seen(each[0, -1].at(places)).reshape(len(axes[1]), -1)
                cut = "".join(f", z = {basis.origin[2] + z / 2:g}" for z in lengths[2:])
                figures[name] = colour_map(f"One path at {end}{cut}", name, shown, values)
        heading = [title_of(self._label["problem"], self._label["name"])]
        return Plot(self._label["name"], figures, heading)


def _in_reals(arrays: dict[str, Floats]) -> dict[str, Floats]:
    """The `arrays`, with each complex one as its real and imaginary parts."""
    found = {}
    for name, each in arrays.items():
        apart = (
            {f"{name}_real": each.real, f"{name}_imag": each.imag}
            if np.iscomplexobj(each)
            else {name: each}
        )
        for key, values in apart.items():
            found[key + "_" * (key != name and key in arrays)] = values
    return found


def _views(name: str, field: SpectralField) -> list[tuple[str, Callable[[Floats], Floats]]]:
    """What is drawn of a field, by name."""
    if np.iscomplexobj(field.coefficients):
        return [(f"|{name}|", np.abs), (f"phase of {name}", np.angle)]
    return [(name, np.asarray)]


def _joined(parts: dict[str, SpectralField]) -> dict[str, SpectralField]:
    """The fields, with the real and imaginary parts of each complex one as one."""
    found = dict[str, SpectralField]()
    for name, each in parts.items():
        real, imag = (parts.get(part) for part in part_names(whole_name(name)))
        is_one = real and imag and real.basis == imag.basis
        found |= (
            {whole_name(name): real.with_imaginary_part(imag)}
            if real and imag and is_one
            else {name: each}
        )
    return found


def _resolution(
    equation: Equation, tuning: Tuning, steps: int | None, modes: int | None
) -> tuple[int, int]:
    """The numbers of time steps and modes: as given, or by default fine enough for a plot."""
    if modes is None:
        modes = (256 if tuning.modes_rate else 64) * 4 ** (equation.basis.dimensions - 1)
        modes = max(modes, 2 * tuning.resolved_modes, tuning.modes)
        modes = modes if equation.allows(modes) else tuning.modes
    if not equation.allows(modes := whole("modes", modes, 1, MAX_MODES)):
        most = "a Robin wall allows" if equation.basis.has_space else "a problem with no space has"
        raise InputError(f"modes: {modes} is more than {most}. Give fewer, or leave it out.")
    if steps is None:
        is_stiff = bool(equation.stiff_error)
        on_the_diagonal = tuning.steps * modes // tuning.modes if tuning.modes_rate else 0
        steps = max(256, 4 * tuning.steps, on_the_diagonal, tuning.resolved_steps * is_stiff)
    return whole("steps", steps, 1, MAX_STEPS), modes


def sample_paths(
    problem: Problem,
    count: int = 1,
    *,
    steps: int | None = None,
    modes: int | None = None,
    seed: int | None = None,
) -> Paths:
    """Draw `count` sample paths in this process, by default at a resolution fit for a plot."""
    if not isinstance(problem, Problem):
        raise InputError("Sample paths need a problem. Give load(path) or Problem(...).")
    equation, seed = problem_estimand(problem).equation, chosen_seed(seed)
    count = whole("count", count, 1, MAX_PATH_NUMBERS)
    if problem_estimand(problem).statement.final_time is None:
        equation = at_length(equation, find_burn_in(equation, Pilots(MOST_PILOT_WORK)).horizon)
    # Exponential Euler needs very many steps for advection, and for waves.
    is_advected = steps is None and equation.has_nonlocal_drift
    tuning = tune(equation, for_speed=is_advected, order=4 if equation.has_blocks else None)
    names = [field.name for field in equation.fields]
    key = int(np.random.default_rng(seed).integers(-(2**63), 2**63))
    size = _resolution(equation, tuning, steps, modes)
    if count * math.prod(size) * len(names) > MAX_PATH_NUMBERS:
        raise InputError(
            f"count, steps and modes: {count} x {size[0]} x {size[1] * len(names)} numbers is more "
            f"than the limit of {MAX_PATH_NUMBERS} (1 GiB). Ask for fewer."
        )
    while True:
        drawn = numpy_backend.paths(tuning.applied_to(equation), *size, count, key)
        is_finite = np.all([np.isfinite(each.coefficients).all(axis=2) for each in drawn], axis=0)
        times = np.linspace(0, equation.final_time, size[0] + 1)
        if is_finite.all():
            break
        onward = None if steps else fallback(equation, tuning)
        size = _resolution(equation, onward or tuning, steps, modes)
        if onward is None or count * math.prod(size) * len(names) > MAX_PATH_NUMBERS:
            which, step = np.argwhere(~is_finite)[0]
            advice = blow_up_advice(equation, tuning).replace("hierarchy.steps", "steps")
            raise SamplingError(
                f"Path {which + 1} is not finite from t = {times[step]:.4g}. {advice}"
            )
        tuning = onward
    spectral = _joined(dict(zip(names, drawn, strict=True)))
    fields = {name: each.coefficients for name, each in spectral.items()}
    main = names[next(iter(equation.quantities.values())).field or 0]
    main = main if main in spectral else whole_name(main)
    label = problem_estimand(problem).label()
    return Paths(times, fields[main], seed, fields, spectral, main, label)
