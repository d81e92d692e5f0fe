"""The basis and the lifting of a stored result's field, from the keys of its problem."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

from mimc_dist.estimand.protocol import AS_TYPED, CALLABLE, Data
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.problem.parameters import Parameters
from mimc_dist.problem.reader import box_of
from mimc_dist.problem.schema import SpaceTable, read_statement
from mimc_dist.problem.translate import translate
from mimc_dist.spde.model.basis import Basis
from mimc_dist.spde.model.field_values import KnownLifting


def field_space(keys: Data, folder: str | None) -> tuple[Basis, KnownLifting | None]:
    """The basis of a [quantity]'s coefficients, and any lifting that they include."""
    box = box_of(SpaceTable.model_validate(keys["space"], context=Parameters()))
    if "formula" in keys["quantity"] or keys["quantity"]["time"] == "first":
        return box.with_free_walls(), None
    # Between held walls, a typed field that does not diffuse has cosines.
    if not keys.get("boundary") and (not keys.get("equation") or box == box.with_free_walls()):
        return box, None
    alone = {
        key: each for key, each in keys.items() if key not in ("quantities", "derived", AS_TYPED)
    }
    return _with_walls(json.dumps(alone), folder or "")


@lru_cache(maxsize=8)
def _with_walls(text: str, folder: str) -> tuple[Basis, KnownLifting | None]:
    # Neither depends on what a callable computes, so a number stands in for each.
    keys: dict[str, Any] = json.loads(text.replace(json.dumps(CALLABLE), "1"))
    mistakes: list[str] = []
    equation = translate(*read_statement(keys, mistakes, Path(folder)), mistakes)
    quantity = equation.quantities[UNNAMED]
    return equation.basis_of(quantity), quantity.lifting
