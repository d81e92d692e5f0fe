"""A problem's named noises and random fields, as Gaussian series, and the fields that they drive.

A noise in the modes of the only field that it drives is that field's own, unless the field has
another too. Its stochastic convolution is then exact. Any other is drawn as a plain increment.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mimc_dist.common.errors import InputError
from mimc_dist.formula import tree
from mimc_dist.formula.calculus import times
from mimc_dist.formula.clean_text import FormulaError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import ONE, Node, apply
from mimc_dist.problem.reader import MODE, Reader
from mimc_dist.problem.schema import NamedNoiseTable
from mimc_dist.spde.model.covariance import spectral_density, variance_of
from mimc_dist.spde.model.equation import GaussianSeries
from mimc_dist.spde.model.normal_form import Field, WienerIncrement

MAX_NOISES = 16
#: What follows a complex noise's name in that of its imaginary part.
SECOND_COPY = "'"
_IS_THE_FIRST = apply("equal", tree.name("k"), ONE)
_KINDS = ("variances", "covariance", "scalar")


def with_noises(
    reader: Reader, fields: list[Field], drives: Mapping[str, Mapping[int, Formula]]
) -> tuple[list[Field], list[GaussianSeries]]:
    """The `fields` with their noises, and the noises that are no field's own.

    `drives` gives each noise's factor in the fields that it drives, by their numbers.
    """
    _check_names(reader, drives)
    fields, others = list(fields), list[GaussianSeries]()
    for name, factors in drives.items():
        (j, g), *shared = factors.items()
        series = _series(reader, *described(reader, name), fields[j])
        is_alone = not shared and sum(j in each for each in drives.values()) == 1
        if is_alone and series.basis == fields[j].basis:
            own = None if g.tree == ONE else g
            fields[j] = replace(fields[j], variances=series.variances, g=own)
            continue
        noise = WienerIncrement(len(fields) + len(others))
        count = (len(factors) - 1) * _needs_companions(series, fields, factors)
        companions = tuple(WienerIncrement(noise.number + 1 + n) for n in range(count))
        others += [replace(series, companions=companions), *[series] * count]
        for j, g in factors.items():
            silent = Formula(series.variances.key, tree.ZERO)
            fields[j] = replace(
                fields[j], variances=silent, g=None, noises=(*fields[j].noises, (noise, g))
            )
    return fields, others


def _needs_companions(
    series: GaussianSeries, fields: list[Field], factors: Mapping[int, Formula]
) -> bool:
    """Whether a noise is additive in the modes of fields with fixed, different operators A."""
    is_additive = all(fields[j].basis == series.basis and not g.names for j, g in factors.items())
    is_fixed = not any(fields[j].random_rates for j in factors)
    return is_additive and is_fixed and len({fields[j].eigenvalues.tree for j in factors}) > 1


def described(reader: Reader, name: str) -> tuple[str, NamedNoiseTable]:
    """The key and the table that describe the noise d`name`."""
    tables, name = reader.statement.noises or {}, name.removesuffix(SECOND_COPY)
    return (f"noises.{name}", tables[name]) if name in tables else ("noise", reader.statement.noise)


def _check_names(reader: Reader, drives: Mapping[str, object]) -> None:
    statement, drives = reader.statement, {n: g for n, g in drives.items() if SECOND_COPY not in n}
    if len(drives) > MAX_NOISES:
        raise InputError(f"equation: it has {len(drives)} noises. Give at most {MAX_NOISES}.")
    for name in (statement.noises or {}).keys() - drives.keys():
        known = (
            f"Use one of: {', '.join(drives)}" if drives else "Add it there, or remove the table"
        )
        raise InputError(f"noises.{name}: the equation has no d{name}. {known}.")
    if drives.keys() <= (statement.noises or {}).keys():
        for key in (
            key for key in (*_KINDS, "complex") if getattr(statement.noise, key) not in (None, 0)
        ):
            raise InputError(
                f"noise.{key}: it describes no noise, since the equation has none without a table "
                "of its own. Add a term such as 0.2 dW, or remove it."
            )


def _series(reader: Reader, key: str, table: NamedNoiseTable, first: Field) -> GaussianSeries:
    given = [
        word
        for word in _KINDS
        if getattr(table, word) is not None and getattr(table, word) is not False
    ]
    box = reader.basis
    if len(given) > 1:
        raise InputError(f"{key}: {' and '.join(given)} each describe the whole noise. Keep one.")
    if not box.has_space and given not in ([], ["scalar"]):
        raise InputError(
            f"{key}.{given[0]}: with no space, every noise is scalar. Remove it, and put the "
            "noise's strength before it in the equation."
        )
    if table.scalar or not box.has_space:
        felt = times(tree.number(box.volume), _IS_THE_FIRST)
        return GaussianSeries(None, Formula(f"{key}.scalar", ONE), Formula(f"{key}.scalar", felt))
    if table.covariance is not None:
        return with_covariance(reader, f"{key}.covariance", table.covariance)[0]
    if table.variances is None:
        return GaussianSeries(first.basis, Formula(key, ONE), Formula(key, ONE))
    variances = reader.read(f"{key}.variances", table.variances, reader.scope(*MODE))
    if "lambda" in variances.names and (first.diffusions or first.random_rates):
        raise InputError(
            f"{variances.key}: lambda has no one value where the diffusivity varies or is random. "
            "Write it in w."
        )
    in_w = Formula(
        variances.key, tree.substituted(variances.tree, {"lambda": first.eigenvalues.tree})
    )
    return GaussianSeries(first.basis, in_w, in_w)


def with_covariance(reader: Reader, key: str, given: object) -> tuple[GaussianSeries, float]:
    """The series that has the covariance `given` at `key`, and its standard deviation."""
    if not reader.basis.has_space:
        raise InputError(f"{key}: a random field needs space. Write {{normal = [mean, std]}}.")
    q: Node = reader.read(key, given, reader.scope("r")).tree
    try:
        density = spectral_density(q, reader.basis)
    except FormulaError as error:
        raise InputError(f"{key}: {error}.") from None
    variances, variance = (
        apply("table", tree.name("w"), detail=density),
        variance_of(q, reader.basis),
    )
    longest = min(float(density(np.zeros(1))[0]), variance * reader.basis.volume)
    felt = apply("max", variances, times(tree.number(longest), _IS_THE_FIRST))
    return GaussianSeries(density.basis, Formula(key, variances), Formula(key, felt)), variance**0.5
