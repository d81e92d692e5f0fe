"""A ledger as one NumPy archive, with no pickle: `state` is JSON, and `sums` all the arrays."""

import io
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from mimc_dist.estimator.lattice import Lattice
from mimc_dist.estimator.moments import Moments
from mimc_dist.estimator.schedule import Plan
from mimc_dist.execution.folder import MOMENTS, Folder
from mimc_dist.execution.ledger import Ledger

_COUNTS = ("needed", "ahead", "forecast")


def save_ledger(folder: Folder, ledger: Ledger) -> None:
    plan: dict[str, Any] = asdict(ledger.plan)
    plan |= {name: list(plan[name].items()) for name in _COUNTS}
    nodes = [(i, span, m) for i, tally in ledger.tallies.items() for span, m in tally.nodes.items()]
    state = {
        "round": ledger.round,
        "plan": plan,
        "signatures": list(ledger.signatures.items()),
        "nodes": [
            {
                "index": index,
                "blocks": span,
                "count": moments.count,
                "shape": moments.sums.shape,
                "normed": moments.normed,
                "contrasts": moments.contrasts,
            }
            for index, span, moments in nodes
        ],
    }
    sums = np.concatenate([np.zeros(0), *(moments.sums.ravel() for _, _, moments in nodes)])
    np.savez(
        file := io.BytesIO(), state=np.frombuffer(json.dumps(state).encode(), np.uint8), sums=sums
    )
    folder.write(MOMENTS, file.getvalue())


def load_ledger(folder: Folder, lattice: Lattice) -> Ledger:
    with folder.reading(MOMENTS) as path, path.open("rb") as file, np.load(file) as archive:
        state, sums, done = json.loads(archive["state"].tobytes()), archive["sums"], 0
        counts = {name: {tuple(i): n for i, n in state["plan"][name]} for name in _COUNTS}
        ledger = Ledger(lattice, Plan(**state["plan"] | counts), state["round"])
        ledger.signatures = {tuple(index): tuple(pair) for index, pair in state["signatures"]}
        for node in state["nodes"]:
            index, (first, size), shape = tuple(node["index"]), node["blocks"], node["shape"]
            blocks = lattice.blocks(index)
            if node["count"] != blocks.start(first + size) - blocks.start(first):
                raise ValueError(f"the blocks of index {index} are not those of this sampler")
            values = sums[done : (done := done + math.prod(shape))].reshape(shape)
            moments = Moments(node["count"], values, node["normed"], node["contrasts"])
            ledger.tallies[index].nodes[first, size] = moments
        return ledger
