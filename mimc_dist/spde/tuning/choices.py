"""The choices that are made before a run samples, as its folder stores them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from mimc_dist.spde.model.blocks import with_blocks
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.steppers import EULER, STEPPERS

#: The fields of `Tuning` that a run folder knows by another name.
_STORED_AS = {"isolated_mode": "tone", "late_damped": "damped_on_arrival"}


@dataclass(frozen=True)
class Tuning:
    """The coarsest level, scheme and variance reductions chosen before a run, and stored with it.

    A new field needs a default that keeps the scheme of the runs which were stored without it.
    """

    steps: int
    modes: int
    #: The control variate's slope c, or None for no control variate.
    slope: float | None = None
    #: The resolution below which small differences prove nothing.
    resolved_steps: int = 1
    resolved_modes: int = 1
    #: The work of the tuning's pilots, in samples x steps x modes.
    work: int = 0
    warnings: Sequence[str] = ()
    #: The drift's steepest slope plus the multiplicative noise's strength, as a rate in 1 / time.
    coupling: float = 0.0
    #: The last mode where the data have energy after a spectral gap. Pilots go at least that far.
    isolated_mode: int = 1
    #: By name: a quantity's RMS without its control variate, for quantities that have one.
    scales: Mapping[str, float] = field(default_factory=dict)
    #: The value of `Quantity.sub_cells`. False only for runs stored before this option existed.
    sub_cells: bool = False
    #: The mean square of g' along the pilot paths.
    noise_slope: float = 0.0
    #: Whether antithetic coupling is used: for differences in time alone, and for mixed ones.
    antithetic: Sequence[bool] = (False, False)
    milstein: bool = False
    quasi_random: bool = False
    #: The drift's mean slope along the pilot paths, which ranks the normals for Sobol points.
    typical_slope: float = 0.0
    #: The numbers of the fields with late damping, and the names of the filtered quantities.
    late_damped: Sequence[int] = ()
    filtered: Sequence[str] = ()
    #: The numbers of the fields whose initial condition is filtered.
    filtered_starts: Sequence[int] = ()
    #: The steps and modes that resolve all of the problem's own scales. None for a stored run that
    #: began before there was an audit.
    own_scales: Sequence[int] | None = None
    #: The fewest steps and modes that the pilots found stable, which [hierarchy] may undercut.
    stable: Sequence[int] = (1, 1)
    #: The blow-up threshold `Equation.limit`: instability can ruin an estimate before overflow.
    limit: float | None = None
    #: The number of restarts after a blow-up, and whether the run now tames every field.
    restarts: int = 0
    taming: bool = False
    #: Advice that casts no doubt on the estimate.
    notes: Sequence[str] = ()
    #: Whether the levels converge too slowly for any but a loose tolerance.
    converges_slowly: bool = False
    stepper: str = EULER
    #: The value of `Equation.grid_version`.
    grid_version: int = 1
    #: The time of a unit of work, relative to the paper's nonlinear equation.
    step_cost: float = 1.0
    #: Where mixed indices are unstable or do not pay, every method keeps to a diagonal. This is
    #: its doublings of the modes for each of the steps.
    modes_rate: float | None = None
    #: The value of `HierarchySpec.extrapolates`.
    extrapolates: bool = False
    #: The value of `Quantity.sub_steps`. False only for runs stored before this option existed.
    sub_steps: bool = False
    #: Whether the linear part is solved in blocks, although a diagonal one could serve.
    blocks: bool = False
    #: By name: the `Knots` of a quantity's quantiles, as they are stored.
    knots: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    #: By parameter: the step of its central difference, and whether that is of fourth order.
    differences: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    #: For stationary quantities: the final time, the offsets of the two other starts, and whether
    #: pilots had forgotten those by half that time.
    horizon: float | None = None
    start_offsets: Sequence[Sequence[float]] = ()
    forgets: bool = True
    #: The cause of each restart that was to leave less of a residual bias.
    retunings: Sequence[str] = ()

    def applied_to(self, equation: Equation) -> Equation:
        """A copy of `equation` with this tuning's stepper, taming, damping, filters and limit."""
        fields, equation = [], with_blocks(equation) if self.blocks else equation
        for j, each in enumerate(equation.fields):
            changed = replace(each, taming=each.taming or self.taming)
            changed = replace(changed, has_late_damping=j in self.late_damped)
            fields.append(replace(changed, has_filtered_start=j in self.filtered_starts))
        within: dict[str, Any] = {"sub_cells": self.sub_cells, "sub_steps": self.sub_steps}
        quantities = {
            name: replace(each, **within, is_filtered=name in self.filtered)
            for name, each in equation.quantities.items()
        }
        chosen = replace(
            equation, fields=tuple(fields), quantities=quantities, grid_version=self.grid_version
        )
        return replace(chosen, limit=self.limit or math.inf, stepper=STEPPERS[self.stepper])

    @property
    def reductions(self) -> list[str]:
        """The variance reductions in use, by their keywords."""
        used = {"antithetic": any(self.antithetic), "milstein": self.milstein}
        return [key for key, is_on in (used | {"quasi_random": self.quasi_random}).items() if is_on]

    def stored(self) -> dict[str, Any]:
        return {_STORED_AS.get(name, name): value for name, value in asdict(self).items()}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Tuning":
        names = {key: name for name, key in _STORED_AS.items()}
        return cls(**{names.get(key, key): value for key, value in stored.items()})
