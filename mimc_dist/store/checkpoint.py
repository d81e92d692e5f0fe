"""The checkpoint: a sample store as one NumPy archive of `state` and `sums`, with no pickle."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats, Index
from mimc_dist.estimator.hierarchy_spec import AuditKey, HierarchySpec, ProbeKey
from mimc_dist.estimator.sample_store import SampleStore, Signature
from mimc_dist.estimator.samples.blocks import BlockSizes
from mimc_dist.estimator.samples.merge_tree import Span
from mimc_dist.estimator.samples.moments import Moments
from mimc_dist.estimator.samples.request import AUXILIARY_OUTPUTS, Output
from mimc_dist.estimator.samples.scrambles import ScrambleSums
from mimc_dist.estimator.schedule import RoundPlan
from mimc_dist.store.folder import MOMENTS, Folder

_COUNTS = ("needed", "ahead", "forecast")
#: An auxiliary output's stored name is its quantity's name, prefixed by this many newlines.
_BREAKS = {kind: breaks for breaks, kind in enumerate(AUXILIARY_OUTPUTS, 1)}
_GROUPS = ("scrambles", "sketch")


def save_checkpoint(folder: Folder, store: SampleStore) -> None:
    plan = dict(vars(store.plan))
    plan |= {name: list(plan[name].items()) for name in _COUNTS}
    plan["shares"] = {name: list(share.items()) for name, share in store.plan.shares.items()}
    nodes = [(i, span, m) for i, tree in store.trees.items() for span, m in tree.nodes.items()]
    state = {
        "identity": store.identity,
        "goal": store.goal,
        "round": store.round,
        "layouts": [(index, asdict(store.spec.blocks(index))) for index in store.plan.ahead],
        "plan": plan,
        "signatures": list(store.signatures.items()),
        "nodes": [_described(*node) for node in nodes],
    }
    arrays = [array.ravel() for _, _, moments in nodes for array in _arrays(moments)]
    sums = np.concatenate([np.zeros(0), *arrays])
    text = np.frombuffer(json.dumps(state).encode(), np.uint8)
    np.savez(file := io.BytesIO(), state=text, sums=sums)
    folder.write(MOMENTS, file.getvalue())


def _arrays(moments: Moments) -> list[Floats]:
    groups = filter(None, moments.groups)
    return [moments.sums, *(array for each in groups for array in (each.counts, each.gaps))]


def _described(index: Index, span: Span, moments: Moments) -> dict[str, Any]:
    sizes = {"index": index, "blocks": span, "count": moments.count, "shape": moments.sums.shape}
    sizes |= {key: len(own.counts) for key, own in zip(_GROUPS, moments.groups, strict=True) if own}
    parts = [(_stored_name(output), shape) for output, shape in moments.parts]
    return sizes | {"normed": moments.normed, "contrasts": moments.contrasts, "parts": parts}


def _stored_name(output: Output) -> str:
    return output if isinstance(output, str) else "\n" * _BREAKS[type(output)] + output.name


def _output(stored: str) -> Output:
    kinds = (kind for kind, breaks in _BREAKS.items() if breaks == stored.count("\n"))
    return next((kind(stored.lstrip("\n")) for kind in kinds), stored)


@contextmanager
def _opened(folder: Folder) -> Iterator[tuple[dict[str, Any], Floats]]:
    with folder.reading(MOMENTS) as path, path.open("rb") as file, np.load(file) as archive:
        yield json.loads(archive["state"].tobytes()), archive["sums"]


def check_identity(folder: Folder, identity: dict[str, Any]) -> None:
    """Refuse a checkpoint whose stored problem, tuning and settings differ from `identity`."""
    with _opened(folder) as (state, _):
        other = f"{MOMENTS} is from another run"
        folder.check_agrees(identity, state["identity"], other, " to resume, or start a new run")


def load_checkpoint(folder: Folder, spec: HierarchySpec) -> SampleStore:
    """Load a checkpoint's sample store. Stored indices keep their block sizes over `spec`'s."""

    def key(entries: list[int]) -> Index:
        checks = {kind.STREAM: kind for kind in (ProbeKey, AuditKey)}
        return (checks[entries[-1]] if entries[spec.directions :] else tuple)(entries)

    def keyed(pairs: list[tuple[list[int], Any]]) -> dict[Index, Any]:
        return {key(entries): value for entries, value in pairs}

    with _opened(folder) as (state, sums):
        layouts = {index: BlockSizes(**layout) for index, layout in keyed(state["layouts"]).items()}
        kept = replace(spec, blocks=lambda index: layouts.get(index) or spec.blocks(index))
        plan = {f.name: state["plan"][f.name] for f in fields(RoundPlan) if f.name in state["plan"]}
        plan |= {name: keyed(plan[name]) for name in _COUNTS}
        plan["shares"] = {name: keyed(share) for name, share in plan.get("shares", {}).items()}
        store = SampleStore(kept, RoundPlan(**plan), state["round"])
        store.identity, store.goal = dict(state["identity"]), dict(state["goal"])
        store.signatures = {i: Signature(*each) for i, each in keyed(state["signatures"]).items()}
        done = 0

        def following(*shape: int) -> Floats:
            nonlocal done
            return sums[done : (done := done + math.prod(shape))].reshape(shape)

        for node in state["nodes"]:
            index, (first, size), shape = key(node["index"]), node["blocks"], node["shape"]
            blocks = layouts[index]
            if node["count"] != blocks.start(first + size) - blocks.start(first):
                raise ValueError(f"the samples of index {index} do not fill their blocks")
            values, rows = following(*shape), map(node.get, _GROUPS)
            groups = [n and ScrambleSums(following(n), following(n, *shape[1:])) for n in rows]
            parts = tuple((_output(name), tuple(each)) for name, each in node.get("parts", ()))
            rest = node["normed"], node["contrasts"], parts, groups[0], groups[1]
            store.trees[index].nodes[first, size] = Moments(node["count"], values, *rest)
        return store
