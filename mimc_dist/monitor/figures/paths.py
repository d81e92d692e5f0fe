"""The figures of single solutions."""

import numpy as np
from bokeh import models, palettes

from mimc_dist.common.arrays import Floats
from mimc_dist.monitor.figures import canvas
from mimc_dist.monitor.figures.canvas import COLOURS, Figure


def colour_map(title: str, field: str, axes: dict[str, Floats], values: Floats) -> Figure:
    """An image of `values` (up, across), on the even coordinates in `axes`."""
    figure = canvas.blank(title, *axes)
    figure.x_range.range_padding = figure.y_range.range_padding = 0
    low, high = float(values.min()), float(values.max())
    high = high if high > low else low + max(abs(low), 1.0)
    mapper = models.LinearColorMapper(palette=palettes.Viridis256, low=low, high=high)
    (dx, width), (dy, height) = ((each[1], each[-1]) for each in axes.values())
    corner = {"x": [-dx / 2], "y": [-dy / 2], "dw": [width + dx], "dh": [height + dy]}
    data = models.ColumnDataSource({"image": [values.astype(np.float32)], **corner})
    image = figure.image("image", "x", "y", "dw", "dh", source=data, color_mapper=mapper)
    canvas.colour_bar(figure, mapper, field)
    canvas.hover(figure, [image], dict(zip(axes, ("$x", "$y"), strict=True)) | {field: "@image"})
    return figure


def profiles(title: str, field: str, x: Floats, values: Floats) -> Figure:
    """A curve for each row of `values`."""
    figure = canvas.blank(title, "x", field)
    for row, colour in zip(values, COLOURS, strict=False):
        figure.line(x, row, color=colour, line_width=1.5)
    return figure
