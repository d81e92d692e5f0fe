"""What the results of `rates` and `compare` share."""

import copy
from typing import Any


class Study:
    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    def to_dict(self) -> dict[str, Any]:
        """Everything that was measured, as `--json` prints it."""
        return copy.deepcopy(self._data)
