"""`Plot`, the set of figures that the public `plot()` methods return."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mimc_dist.common.errors import InputError
from mimc_dist.monitor.figures.canvas import Figure
from mimc_dist.monitor.formatting import IMAGE_SUFFIXES
from mimc_dist.monitor.report import figures_page
from mimc_dist.store.files import STANDARD_OUTPUT, export_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Sheet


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
            from mimc_dist.monitor.matplotlib_export import image_of

            contents = image_of(self.figure, suffix)
        else:
            contents = figures_page(self._name, self.figures).encode()
        export_bytes(path, contents)

    def figure(self, *names: str) -> Sheet:
        """A Matplotlib figure of the answer, as `save` draws it, or of these of the `figures`."""
        from mimc_dist.monitor.matplotlib_export import sheet_of  # slow to import

        return sheet_of(self._heading, self._drawable(names))

    def draw(self, axes: Axes, name: str | None = None) -> Axes:
        """Draw one of the `figures`, by default the answer's first, into Matplotlib's `axes`."""
        from mimc_dist.monitor.matplotlib_export import redraw

        redraw(self._drawable([name] if name else [])[0], axes)
        return axes

    def _drawable(self, names: Sequence[str]) -> list[Figure]:
        from mimc_dist.monitor.matplotlib_export import can_draw

        known = {name: figure for name, figure in self.figures.items() if can_draw(figure)}
        for name in (name for name in names if name not in known):
            raise InputError(f"{name!r:.60} cannot be drawn. Use one of: {', '.join(known)}.")
        return [known[name] for name in names or self._answers or known if name in known]

    def _repr_html_(self) -> str:
        # A frame carries its own BokehJS, so it needs no network, extension or output_notebook().
        page = html.escape(figures_page(self._name, self.figures))
        height = 360 * ((len(self.figures) + 1) // 2) + 30
        style = f"width: 100%; height: {height}px; border: 0"
        return f'<iframe title="Figures" style="{style}" srcdoc="{page}"></iframe>'

    def __repr__(self) -> str:
        return f"<figures {', '.join(self.figures)}: show them in a notebook, or .save(path)>"
