"""A ledger as one NumPy archive, with no pickle: `state` is JSON, and `sums` all the arrays."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from mimc_dist.arrays import Floats, Index
from mimc_dist.errors import InputError
from mimc_dist.estimator.blocks import Blocks
from mimc_dist.estimator.lattice import Counts, Lattice
from mimc_dist.estimator.ledger import Ledger
from mimc_dist.estimator.merge_tree import Span
from mimc_dist.estimator.moments import Moments
from mimc_dist.estimator.schedule import Plan
from mimc_dist.estimator.scrambles import SCRAMBLES, Scrambles
from mimc_dist.store.folder import HEADER, MOMENTS, Folder

_COUNTS = ("needed", "ahead", "forecast")


def save_ledger(folder: Folder, ledger: Ledger) -> None:
    plan: dict[str, Any] = asdict(ledger.plan)
    plan |= {name: list(plan[name].items()) for name in _COUNTS}
    plan["shares"] = {name: list(share.items()) for name, share in ledger.plan.shares.items()}
    nodes = [(i, span, m) for i, tree in ledger.trees.items() for span, m in tree.nodes.items()]
    state = {
        "identity": ledger.identity,
        "goal": ledger.goal,
        "round": ledger.round,
        "layouts": [(index, asdict(ledger.lattice.blocks(index))) for index in ledger.plan.ahead],
        "plan": plan,
        "signatures": list(ledger.signatures.items()),
        "nodes": [_described(*node) for node in nodes],
    }
    arrays = [array.ravel() for _, _, moments in nodes for array in _arrays(moments)]
    sums = np.concatenate([np.zeros(0), *arrays])
    text = np.frombuffer(json.dumps(state).encode(), np.uint8)
    np.savez(file := io.BytesIO(), state=text, sums=sums)
    folder.write(MOMENTS, file.getvalue())


def _arrays(moments: Moments) -> list[Floats]:
    scrambles = moments.scrambles
    return [moments.sums, *((scrambles.counts, scrambles.gaps) if scrambles else ())]


def _described(index: Index, span: Span, moments: Moments) -> dict[str, Any]:
    sizes = {"index": index, "blocks": span, "count": moments.count, "shape": moments.sums.shape}
    sizes |= {"scrambles": SCRAMBLES} if moments.scrambles else {}
    return sizes | {key: getattr(moments, key) for key in ("normed", "contrasts", "parts")}


def _counts(pairs: list[tuple[list[int], int]]) -> Counts:
    return {tuple(index): count for index, count in pairs}


@contextmanager
def _opened(folder: Folder) -> Iterator[tuple[dict[str, Any], Floats]]:
    with folder.reading(MOMENTS) as path, path.open("rb") as file, np.load(file) as archive:
        yield json.loads(archive["state"].tobytes()), archive["sums"]


def check_identity(folder: Folder, identity: dict[str, Any]) -> None:
    """Refuse moments that were drawn for anything but `identity`."""
    with _opened(folder) as (state, _):
        for key, value in identity.items():
            if state["identity"].get(key) != value:
                raise InputError(
                    f"{folder.path / HEADER} has been edited, or {MOMENTS} is from another run: "
                    f"they differ in `{key}`. Undo that to resume, or start a new run."
                )


def stored_goal(folder: Folder) -> dict[str, Any]:
    with _opened(folder) as (state, _):
        return dict(state["goal"])


def load_ledger(folder: Folder, lattice: Lattice) -> Ledger:
    """Indices in use keep their stored blocks, even if `lattice` would now cut them otherwise."""
    with _opened(folder) as (state, sums):
        layouts = {tuple(index): Blocks(**layout) for index, layout in state["layouts"]}
        kept = replace(lattice, blocks=lambda index: layouts.get(index) or lattice.blocks(index))
        plan = {f.name: state["plan"][f.name] for f in fields(Plan) if f.name in state["plan"]}
        plan |= {name: _counts(plan[name]) for name in _COUNTS}
        plan["shares"] = {name: _counts(share) for name, share in plan.get("shares", {}).items()}
        ledger = Ledger(kept, Plan(**plan), state["round"])
        ledger.identity, ledger.goal = dict(state["identity"]), dict(state["goal"])
        ledger.signatures = {tuple(index): tuple(pair) for index, pair in state["signatures"]}
        done = 0

        def following(*shape: int) -> Floats:
            nonlocal done
            return sums[done : (done := done + math.prod(shape))].reshape(shape)

        for node in state["nodes"]:
            index, (first, size), shape = tuple(node["index"]), node["blocks"], node["shape"]
            blocks = layouts[index]
            if node["count"] != blocks.start(first + size) - blocks.start(first):
                raise ValueError(f"the samples of index {index} do not fill their blocks")
            values, rows = following(*shape), node.get("scrambles")
            scrambles = Scrambles(following(rows), following(rows, *shape[1:])) if rows else None
            parts = tuple((name, tuple(each)) for name, each in node.get("parts", ()))
            rest = node["normed"], node["contrasts"], parts, scrambles
            ledger.trees[index].nodes[first, size] = Moments(node["count"], values, *rest)
        return ledger
