"""What `plot()` returns."""

import html
import os
from collections.abc import Mapping
from pathlib import Path

from mimc_dist.errors import StorageError
from mimc_dist.monitor.figures.canvas import Figure
from mimc_dist.monitor.report import figures_page


class Plot:
    """Shows itself in a notebook. `figures` holds the Bokeh figures by name, to restyle."""

    def __init__(self, name: str, figures: Mapping[str, Figure]) -> None:
        self._name, self.figures = name, dict(figures)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the figures as one HTML file that opens offline."""
        try:
            Path(path).write_text(figures_page(self._name, self.figures), encoding="utf-8")
        except OSError as error:
            raise StorageError(
                f"{path} could not be written: {error.strerror}. Choose another path."
            ) from error

    def _repr_html_(self) -> str:
        # A frame carries its own BokehJS, so it needs no network, extension or output_notebook().
        page = html.escape(figures_page(self._name, self.figures))
        height = 360 * ((len(self.figures) + 1) // 2) + 30
        style = f"width: 100%; height: {height}px; border: 0"
        return f'<iframe title="Figures" style="{style}" srcdoc="{page}"></iframe>'

    def __repr__(self) -> str:
        return f"<figures {', '.join(self.figures)}: show them in a notebook, or .save(path)>"
