"""The options of a quantity of interest: its name, statistic, levels and tolerances."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.settings import one_of, positive, share
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.estimator.samples.statistics import STATISTICS
from mimc_dist.formula.parse import suggest

MAX_QUANTITIES, MAX_TIMES, MAX_LEVELS = 32, 1024, 1024
MAX_NAME = 64
#: The most entries that a covariance matrix is between.
MAX_COVARIED = 256


def check_names(names: Any, key: str = "quantities") -> None:
    if not 0 < len(names) <= MAX_QUANTITIES:
        raise InputError(f"{key}: there are {len(names)}. Give from 1 to {MAX_QUANTITIES}.")
    for name in names:
        is_text = isinstance(name, str) and name.strip() and name.isprintable()
        if not (is_text and len(name) <= MAX_NAME):
            raise InputError(
                f"{key}: {name!r:.80} cannot be a name. Use up to {MAX_NAME} printable characters."
            )


def check_unnamed(names: Any, study: str) -> None:
    if any(names):
        raise InputError(
            f"quantities: {study} studies one quantity, which has no name. Give the one that you "
            "want as [quantity], or have your solver return it alone."
        )


def own_tables(key: str, given: object, words: Sequence[str]) -> dict[str, Any]:
    """Validate a dict of named dicts that a user's own solver has, each with some `words`."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(t, Mapping) for t in given.values())):
        example = (
            {"price": {"tol": 0.01}} if key == "quantities" else {"odds": {"formula": "a / b"}}
        )
        raise InputError(f"{key}: give a dict for each name, as in {json.dumps(example)}.")
    check_names(given, key)
    for name, table in given.items():
        for word in table.keys() - {*words}:
            hint = suggest(str(word), words)
            raise InputError(f"{key}.{name}.{word}: unknown key.{hint} Use: {', '.join(words)}.")
    return {n: SimpleNamespace(**{word: t.get(word) for word in words}) for n, t in given.items()}


def own_requests(given: object) -> dict[str, QuantityRequest]:
    """Validate the `quantities` options of a user's own solver, and return requests by name."""
    found, words = {}, ("statistic", "levels", "tol", "rel_tol")
    for name, keys in own_tables("quantities", given, words).items():
        key = f"quantities.{name}"
        keys.statistic = one_of(f"{key}.statistic", keys.statistic or "mean", list(STATISTICS))
        keys.levels = None if keys.levels is None else _levels(f"{key}.levels", keys.levels)
        found[name] = request_of(key, keys, "sampler")
    return found


def _levels(key: str, given: Any) -> list[float]:
    with suppress(TypeError, ValueError):
        levels = np.array(given, float, ndmin=1)
        if levels.ndim == 1 and len(levels) <= MAX_LEVELS and np.isfinite(levels).all():
            return list(levels.tolist())
    raise InputError(f"{key}: give a list of up to {MAX_LEVELS} finite numbers.")


def request_of(key: str, table: Any, kind: str, times: Sequence[float] = ()) -> QuantityRequest:
    """Validate a `table` of `statistic`, `levels`, `tol` and `rel_tol`, and build its request."""
    statistic = table.statistic or "mean"
    is_quantile = STATISTICS[statistic].is_quantile
    if STATISTICS[statistic].has_levels and not table.levels:
        what = "values to compare with, as in levels = [0, 0.5, 1]"
        what = "probabilities, as in levels = [0.5, 0.95]" if is_quantile else what
        raise InputError(
            f'{key}.levels: it is missing, and statistic = "{statistic}" needs it. Add the {what}.'
        )
    if table.levels and not STATISTICS[statistic].has_levels:
        raise InputError(
            f'{key}.levels: statistic = "{statistic}" would ignore it. '
            'Set statistic = "cdf" or "quantile", or remove levels.'
        )
    for level in (each for each in table.levels or () if is_quantile and not 0 < each < 1):
        raise InputError(
            f"{key}.levels: {level:g} is not a probability between 0 and 1. Write 0.95 for 95%."
        )
    for word, values in (("time", times), ("levels", table.levels)):
        for before, after in pairwise(values or ()):
            if not before < after:
                raise InputError(
                    f"{key}.{word}: {after:g} follows {before:g}. List them in rising order, "
                    "each once, and with decimal points and not commas."
                )
    request = QuantityRequest(kind, statistic, tuple(times), tuple(table.levels or ()))
    return replace(request, **tolerances_of(key, table))


def tolerances_of(key: str, table: Any) -> dict[str, Any]:
    tol = None if table.tol is None else positive(f"{key}.tol", table.tol, "1e-3")
    rel_tol = table.rel_tol
    rel_tol = None if rel_tol is None else share(f"{key}.rel_tol", rel_tol, 0, "0.01 for 1%")
    return {"tol": tol, "rel_tol": rel_tol}


def check_covariance(key: str, entries: int) -> None:
    if entries > MAX_COVARIED:
        raise InputError(
            f"{key}: a covariance between {entries:,} entries is too large, since the limit is "
            f"{MAX_COVARIED}. Ask for fewer times or points."
        )
