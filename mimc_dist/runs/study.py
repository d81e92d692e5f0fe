"""What the results of `rates` and `compare` share."""

import copy
from typing import TYPE_CHECKING, Any

from mimc_dist.monitor.studies import study_text

if TYPE_CHECKING:
    from mimc_dist.monitor.plot import Plot


class Study:
    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    def to_dict(self) -> dict[str, Any]:
        """Everything that was measured, as `--json` prints it."""
        return copy.deepcopy(self._data)

    def plot(self) -> "Plot":
        """The report's figures. They show in a notebook, offline; or `.save("figures.html")`."""
        from mimc_dist.monitor.plot import Plot  # Bokeh is slow to import
        from mimc_dist.monitor.report import study_figures

        return Plot(self._data["name"], study_figures(self._data))

    def _repr_html_(self) -> str:
        from mimc_dist.monitor.markup import study_html

        return study_html(study_text(self._data))
