"""`Plot`, the set of figures that the public `plot()` methods return."""

import html
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from mimc_dist.monitor.figures.canvas import Figure
from mimc_dist.monitor.formatting import IMAGE_SUFFIXES
from mimc_dist.monitor.report import figures_page
from mimc_dist.store.files import STANDARD_OUTPUT, export_bytes


class Plot:
    """Figures that show in a notebook and can be saved. `figures` has the Bokeh ones, by name."""

    def __init__(
        self,
        name: str,
        figures: Mapping[str, Figure],
        heading: Sequence[str] = (),
        answers: Sequence[str] = (),
    ) -> None:
        """Keep `figures`. A saved image shows `heading` and those named in `answers`, or all."""
        self._name, self.figures = name, dict(figures)
        self._heading, self._answers = heading or [name], answers

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .png, .svg or .pdf image of the answer, or else every figure as HTML.

        "-" writes a PNG to standard output.
        """
        suffix = ".png" if path == STANDARD_OUTPUT else Path(path).suffix.lower()
        if suffix in IMAGE_SUFFIXES:
            contents = self._image(suffix)
        else:
            contents = figures_page(self._name, self.figures).encode()
        export_bytes(path, contents)

    def _image(self, suffix: str) -> bytes:
        from mimc_dist.monitor.matplotlib_export import can_draw, image_of  # slow to import

        answers = [self.figures[name] for name in self._answers if name in self.figures]
        figures = [*filter(can_draw, answers or self.figures.values())]
        return image_of(self._heading, figures, suffix)

    def _repr_html_(self) -> str:
        # A frame carries its own BokehJS, so it needs no network, extension or output_notebook().
        page = html.escape(figures_page(self._name, self.figures))
        height = 360 * ((len(self.figures) + 1) // 2) + 30
        style = f"width: 100%; height: {height}px; border: 0"
        return f'<iframe title="Figures" style="{style}" srcdoc="{page}"></iframe>'

    def __repr__(self) -> str:
        return f"<figures {', '.join(self.figures)}: show them in a notebook, or .save(path)>"
