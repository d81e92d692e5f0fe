"""Bokeh figures redrawn by Matplotlib, which writes PNG, SVG and PDF without a browser."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure as Sheet
from matplotlib.ticker import MaxNLocator

from mimc_dist.monitor.figures.canvas import Figure
from mimc_dist.monitor.formatting import printable

#: One figure's width and height in inches, and its dots per inch.
_INCHES, _DOTS = (5.4, 3.5), 130
#: A colour bar's left, bottom, width and height, as shares of its image.
_COLOUR_BAR = (1.03, 0.0, 0.04, 1.0)
_MARKERS = {"square": "s", "triangle": "^", "diamond": "D", "inverted_triangle": "v"}
_MARKERS |= {"hex": "h", "star": "*", "plus": "P", "dash": "_", "x": "x"}

#: A function from the name of a Bokeh glyph's property to its values.
Read = Callable[[str], Any]


def _line(axes: Any, glyph: Any, read: Read) -> Any:
    style = {"color": glyph.line_color, "alpha": glyph.line_alpha, "lw": 0.8 * glyph.line_width}
    return axes.plot(read("x"), read("y"), "--" if glyph.line_dash else "-", **style)[0]


def _scatter(axes: Any, glyph: Any, read: Read) -> Any:
    style = {"color": glyph.line_color, "alpha": glyph.line_alpha, "ms": 0.7 * glyph.size}
    return axes.plot(read("x"), read("y"), _MARKERS.get(glyph.marker, "o"), **style)[0]


def _band(axes: Any, glyph: Any, read: Read) -> Any:
    style = {"color": glyph.fill_color, "alpha": glyph.fill_alpha, "lw": 0}
    return axes.fill_between(read("x"), read("y1"), read("y2"), **style)


def _error_bars(axes: Any, glyph: Any, read: Read) -> Any:
    style = {"color": glyph.line_color, "lw": 1}
    if glyph.y0 == glyph.y1:
        return axes.hlines(read("y0"), read("x0"), read("x1"), **style)
    return axes.vlines(read("x0"), read("y0"), read("y1"), **style)


def _image(axes: Any, glyph: Any, read: Read) -> Any:
    values, x, y, width, height = (read(key)[0] for key in ("image", "x", "y", "dw", "dh"))
    limits = {"vmin": glyph.color_mapper.low, "vmax": glyph.color_mapper.high}
    axes.grid(visible=False)
    extent = (x, x + width, y, y + height)
    return axes.imshow(values, origin="lower", aspect="auto", extent=extent, **limits)


_PAINTERS = {"Line": _line, "Scatter": _scatter, "VArea": _band}
_PAINTERS |= {"Segment": _error_bars, "Image": _image}


def can_draw(figure: Figure) -> bool:
    return all(type(each.glyph).__name__ in _PAINTERS for each in figure.renderers)


def _plain(text: str) -> str:
    """The text with dollars and control characters escaped, so Matplotlib reads no TeX in it."""
    return printable(text.replace("\u200b", "")).replace("$", r"\$")


def _paint(axes: Any, renderer: Any) -> Any:
    glyph, data = renderer.glyph, renderer.data_source.data
    return _PAINTERS[type(glyph).__name__](axes, glyph, lambda key: data[getattr(glyph, key)])


def redraw(figure: Figure, axes: Any) -> None:
    """Draw a Bokeh `figure` into Matplotlib's `axes`."""
    axes.grid(color="#eeeeee")
    axes.set_axisbelow(True)
    drawn = {renderer: _paint(axes, renderer) for renderer in figure.renderers}
    for name in "xy":
        scale, own = getattr(figure, f"{name}_scale"), getattr(figure, f"{name}axis")[0]
        axes.set(**{f"{name}label": _plain(own.axis_label or "")})
        if type(scale).__name__ == "LogScale":
            axes.set(**{f"{name}scale": "log"})
        elif getattr(own.ticker, "min_interval", 0) == 1:
            getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(integer=True))
        elif ticks := getattr(own.ticker, "ticks", None):
            labels = [_plain(own.major_label_overrides.get(at, f"{at:g}")) for at in ticks]
            getattr(axes, f"{name}axis").set_ticks(ticks, labels)
            axes.margins(**{name: getattr(figure, f"{name}_range").range_padding / 2})
    if figure.match_aspect:
        axes.set_aspect("equal")
    if not math.isnan(foot := figure.y_range.start):
        axes.set_ylim(bottom=foot)
    axes.set_title(_plain(figure.title.text), loc="left", fontsize="medium")
    items = [item for legend in figure.legend for item in legend.items]
    if len(items) > 1:
        handles = [tuple(drawn[renderer] for renderer in item.renderers) for item in items]
        axes.legend(handles, [_plain(item.label.value) for item in items], fontsize="small")
    for bar, image in zip(figure.right, axes.images[-1:], strict=False):
        axes.figure.colorbar(image, cax=axes.inset_axes(_COLOUR_BAR), label=_plain(bar.title))


def sheet_of(heading: Sequence[str], figures: Sequence[Figure]) -> Sheet:
    columns = 1 if len(figures) == 1 else 2
    rows = math.ceil(len(figures) / columns)
    size = (_INCHES[0] * columns, _INCHES[1] * rows + 0.2 * len(heading))
    sheet = Sheet(figsize=size, dpi=_DOTS, layout="constrained")
    sheet.suptitle("\n".join(map(_plain, heading)), fontsize="medium", wrap=True)
    for place, figure in enumerate(figures, 1):
        redraw(figure, sheet.add_subplot(rows, columns, place))
    return sheet


def image_of(sheet: Callable[[], Sheet], suffix: str) -> bytes:
    """The bytes of an image of a `sheet`, in the format that `suffix` names."""
    contents = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks, or empty axes
        sheet().savefig(contents, format=suffix.lstrip("."))
    return contents.getvalue()
