"""What every figure has in common: its look, its hover values, and how it is kept up to date."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from bokeh import models, palettes, plotting

from mimc_dist.common.arrays import Floats
from mimc_dist.store.snapshot import Snapshot

#: Okabe and Ito's colours, which stay distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
BLUE, RED, GREEN = COLOURS[:3]
GREY = "#777777"
MARKERS = ("circle", "square", "triangle", "diamond", "inverted_triangle", "hex", "star", "plus")
#: The hover tool's labels and data columns for an estimate with a confidence interval.
INTERVAL = {"estimate": "@y", "from": "@low", "to": "@high"}

# Over less than two decades, Bokeh's own ticks crowd at the top of a log axis.
_LOG_TICKS = """
    const [low, high] = [cb_data.start, cb_data.end].map(Math.log10)
    if (!isFinite(high - low)) return []
    const span = high - low, stride = Math.max(1, Math.ceil(span / 7)), ticks = []
    const factors = span > 2.5 ? [1] : span > 0.9 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 7]
    for (let power = stride * Math.floor(low / stride); power <= high; power += stride)
        ticks.push(...factors.map((factor) => Number(`${factor}e${power}`)))
    return ticks.filter((tick) => cb_data.start <= tick && tick <= cb_data.end)
"""
_POWERS = """
    if (tick == 0 || (0.01 <= tick && tick < 1e4)) return `${Number(tick.toPrecision(3))}`
    const [factor, power] = tick.toExponential(2).split("e").map(Number)
    const raised = [...`${power}`].map((digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit] ?? "⁻").join("")
    return `${factor == 1 ? "" : factor + "·"}10${raised}`
"""
#: A JavaScript hover formatter, whose `format` is the power of ten of the last digit to show.
_TO_A_DIGIT = """
    if (!isFinite(value) || value == 0) return `${value}`
    const digits = Math.floor(Math.log10(Math.abs(value))) - Number(format) + 1
    return value.toPrecision(Math.min(Math.max(digits, 2), 15))
"""

#: Bokeh's properties are made at run time, so a type checker knows little of them.
Figure = Any


class Chart(NamedTuple):
    """A figure, which is slow to build, and the quick function that fills it from a snapshot."""

    figure: Figure
    show: Callable[[Snapshot], None]


def without_tex(text: str) -> str:
    """The text with a zero-width space after each $ and backslash, so Bokeh reads no TeX in it."""
    return re.sub(r"(?<=[$\\])", "\u200b", text)


def blank(title: str, x: str, y: str, *, log: str = "", **options: Any) -> Figure:
    """An empty figure. `x` and `y` label the axes, and `log` names those that are logarithmic."""
    options |= {f"{axis}_axis_type": "log" if axis in log else "linear" for axis in "xy"}
    options |= {"tools": "box_zoom,reset,save", "sizing_mode": "stretch_width", "height": 340}
    figure = plotting.figure(title=without_tex(title), x_axis_label=x, y_axis_label=y, **options)
    figure.toolbar.update(logo=None, autohide=True)
    figure.axis.axis_label_text_font_style = "normal"
    figure.axis.major_label_text_font_size = "12px"
    figure.axis.major_label_policy = models.NoOverlap(min_distance=4)
    figure.grid.grid_line_color = "#eeeeee"
    for name in log:
        axis = getattr(figure, f"{name}axis")
        axis.ticker, axis.formatter = models.CustomJSTicker(major_code=_LOG_TICKS), powers_of_ten()
    return figure


def powers_of_ten() -> Any:
    return models.CustomJSTickFormatter(code=_POWERS)


def source(*columns: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({name: [] for name in columns})


def columns(rows: Iterable[Mapping[str, Any]], *keys: str) -> dict[str, Any]:
    rows = list(rows)
    return {key: [row[key] for row in rows] for key in keys}


def positive(values: Iterable[float | None]) -> Floats:
    """The values as an array, with NaN for any that is not positive and so off a log axis."""
    array = np.array(list(values), dtype=float)
    return np.where(array > 0, array, np.nan)


def hover(figure: Figure, renderers: list[Any], values: Mapping[str, str], **options: Any) -> None:
    tooltips = list(values.items())
    tool = models.HoverTool(renderers=renderers, tooltips=tooltips, visible=False, **options)
    figure.add_tools(tool)


def hover_estimates(
    figure: Figure,
    renderers: list[Any],
    values: Mapping[str, str],
    estimates: Mapping[str, str],
    **options: Any,
) -> Callable[[float | None], None]:
    """Add a hover tool that shows `estimates`, and return a function that sets their error.

    Values are shown to the error's second digit, which Bokeh's default three decimals may hide.
    """
    formatters = dict.fromkeys(estimates.values(), models.CustomJSHover(code=_TO_A_DIGIT))
    hover(figure, renderers, values, formatters=formatters, **options)
    tool = figure.tools[-1]

    def resolve(error: float | None) -> None:
        power = math.floor(math.log10(error or 1e-300)) - 1
        precise = {label: f"{column}{{{power}}}" for label, column in estimates.items()}
        tool.tooltips = [*values.items(), *precise.items()]

    return resolve


def legend(figure: Figure, entries: Mapping[str, list[Any]], per_row: int = 4) -> list[Any]:
    """Add a legend above the plot, where it hides no data, and return its items."""
    items = [models.LegendItem(label=label, renderers=drawn) for label, drawn in entries.items()]
    box = models.Legend(items=items, orientation="horizontal", ncols=per_row, location="top_left")
    box.update(label_text_font_size="12px", label_height=14, glyph_height=14, glyph_width=18)
    box.update(border_line_color=None, spacing=6, padding=0, margin=2)
    figure.add_layout(box, "above")
    return items


def swatch(draw: Callable[..., Any], **style: Any) -> list[Any]:
    """An invisible glyph for a legend entry. It has a NaN point, since Bokeh omits empty glyphs."""
    return [draw([np.nan], [np.nan], **style)]


def whole_ticks(axis: Any) -> None:
    axis.ticker = models.AdaptiveTicker(min_interval=1, num_minor_ticks=0)


def rows(figure: Figure, count: int) -> None:
    """Give the vertical axis so many ticks, from 0 down, each of which keeps its label."""
    figure.yaxis.ticker, figure.y_range.range_padding = [-j for j in range(count)], 0.3
    figure.yaxis.major_label_policy = models.AllLabels()


def image(
    title: str, x: str, y: str, label: str, *, is_to_scale: bool = False
) -> tuple[Figure, Any, Callable[..., None]]:
    """An empty image figure with a colour bar, its renderer, and a function to set its data."""
    figure, data = (
        blank(title, x, y, match_aspect=is_to_scale),
        source("image", "x", "y", "dw", "dh"),
    )
    figure.x_range.range_padding = figure.y_range.range_padding = 0
    mapper = models.LinearColorMapper(palette=palettes.Viridis256)
    drawn = figure.image("image", "x", "y", "dw", "dh", source=data, color_mapper=mapper)
    colour_bar(figure, mapper, label)

    def fill(values: Floats, *axes: Floats) -> None:
        """Show `values`, shaped (y, x), with pixels centred on the uniform coordinates `axes`."""
        (x, dw), (y, dh) = ((1.5 * at[0] - at[1] / 2, len(at) * (at[1] - at[0])) for at in axes)
        data.data = {"image": [values], "x": [x], "y": [y], "dw": [dw], "dh": [dh]}
        low, high = float(values.min()), float(values.max())
        mapper.update(low=low, high=high if high > low else low + max(abs(low), 1.0))

    return figure, drawn, fill


def colour_bar(figure: Figure, mapper: Any, title: str) -> None:
    bar = models.ColorBar(color_mapper=mapper, title=title, width=10, padding=4)
    bar.title_text_font_style = "normal"
    figure.add_layout(bar, "right")
