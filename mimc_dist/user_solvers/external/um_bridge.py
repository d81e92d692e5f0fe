"""The public `UMBridge`: a solver that is a model behind a UM-Bridge server."""

import json
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from itertools import accumulate, chain, islice
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Index
from mimc_dist.common.errors import CallFailed, InputError
from mimc_dist.estimand.hierarchy import Samples
from mimc_dist.execution.interrupts import in_background
from mimc_dist.execution.tasks.scope import TaskScope, task_scope
from mimc_dist.inputs.validation import validate
from mimc_dist.store.shell_quoting import command_line
from mimc_dist.user_solvers.external.model import ExternalModel
from mimc_dist.user_solvers.external.schema import SEED, UMBridgeTable
from mimc_dist.user_solvers.external.templates import Template

_POLL_SECONDS = 0.1


class UMBridge(ExternalModel):
    """A UM-Bridge model as a solver. The keywords are the keys of a model file.

        UMBridge("http://localhost:4242", "forward", config={"level": "{level}"}, seconds=2,
                 inputs={"xi": {"normal": [0, 1], "size": 8}})

    The `inputs` fill the model's input vectors, in order. Each worker connects to `url` itself.
    `model` may be left out if the server has only one.
    """

    def __init__(self, url: str, model: str | None = None, **keys: Any) -> None:
        table = validate(UMBridgeTable, {"url": url, "model": model, **keys})
        if not find_spec("umbridge"):
            raise InputError(
                'This needs umbridge, which is missing. In a clone, pip install ".[umbridge]".'
            )
        super().__init__(table, table.model or "UM-Bridge model")
        self._url, self._model, self._inputs = table.url, table.model, list(table.inputs)
        try:
            config = json.loads(json.dumps(table.config, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"config: it cannot be sent as JSON ({error}). Change it.") from None
        self._config = _mapped(
            config, str, lambda text: Template.read("config", text, table.directions, [SEED])
        )
        self._check_used("config", _templates(self._config), self._inputs)
        if any(each.file or each.after for each in (table.output, *table.quantities.values())):
            raise InputError("file and after: a UM-Bridge model writes no text. Use position.")

    def _call(self, index: Index, values: dict[str, Any]) -> Samples:
        config = _mapped(self._config, Template, lambda each: each.value(index, values))
        inputs = [np.ravel(values[name]).tolist() for name in self._inputs]
        request: dict[str, Any] = {"config": config}
        try:
            with task_scope() as scope:
                limit = self._time_limit(index)
                outputs = _within(limit, scope, partial(self._evaluate, scope, inputs, request))
            return self._result(lambda *_: [number for each in outputs for number in each])
        except CallFailed as failure:
            post = ["--data", json.dumps(request), f"{self._url}/Evaluate"]
            rest = post if "input" in request else [f"{self._url}/Info"]
            failure.command = command_line(["curl", *rest])
            raise

    def _connect(self) -> "nullcontext[Any]":
        import umbridge

        names = umbridge.supported_models(self._url)
        if (name := self._model or (names[0] if len(names) == 1 else None)) not in names:
            raise CallFailed(f"the server at {self._url} has {names}. Give one of them as model.")
        return nullcontext(umbridge.HTTPModel(self._url, name))

    def _evaluate(self, scope: TaskScope, inputs: list[Any], request: dict[str, Any]) -> Any:
        """The model's output vectors. What is sent for them is also put in `request`."""
        try:
            model, rest = scope.resource(self._connect), chain(*inputs)
            sizes, given = model.get_input_sizes(request["config"]), list(map(len, inputs))
            wanted, ends = {*accumulate(sizes)}, {*accumulate(given)}
            if sum(sizes) != sum(given) or not (wanted <= ends or ends <= wanted):
                raise CallFailed(
                    f"the model takes vectors of sizes {sizes}, but the inputs have sizes {given}. "
                    "Change their order, or their `size`."
                )
            request |= {"name": model.name, "input": [list(islice(rest, n)) for n in sizes]}
            return model(request["input"], request["config"])
        except CallFailed:
            raise
        except Exception as error:  # The package raises nothing more specific.
            raise CallFailed(self._reason(error), log=f"{type(error).__name__}: {error}") from error

    def _reason(self, error: Exception) -> str:
        if isinstance(error, ValueError):
            return (
                f"the answer from {self._url} is not JSON. The model may have failed or returned "
                "NaN, or that is no UM-Bridge server. See the server's log."
            )
        if isinstance(error, OSError):
            return (
                f"the server at {self._url} could not be reached, or broke off. Check that it is "
                "running, and that the workers can connect to that address."
            )
        return f"the server at {self._url} did not evaluate the model: {str(error)[:300]}"


def _within(time_limit: float, scope: TaskScope, call: Callable[[], Any]) -> Any:
    """The result of `call`, made on a thread, since the package's requests have no time limit."""
    outcome, deadline = in_background(call), time.monotonic() + time_limit
    while not wait([outcome], _POLL_SECONDS).done:
        scope.check_wanted()
        if time.monotonic() > deadline:
            raise CallFailed(
                f"the server did not answer within the time_limit of {time_limit:g} s. If it is "
                "only slow, or serves fewer calls at once than there are workers, raise that."
            )
    return outcome.result()


def _mapped(data: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    """A copy of nested dicts and lists, with `function` applied to each value of one `kind`."""
    if isinstance(data, dict):
        return {key: _mapped(value, kind, function) for key, value in data.items()}
    if isinstance(data, list):
        return [_mapped(value, kind, function) for value in data]
    return function(data) if isinstance(data, kind) else data


def _templates(config: Any) -> list[Template]:
    found: list[Template] = []
    _mapped(config, Template, found.append)
    return found
