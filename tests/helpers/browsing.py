"""Real headless Chromium, for the tests of the live page and the report."""

import shutil
from contextlib import contextmanager

from support import skip_without

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 90_000

#: Markup that runs if a page takes it for markup, and what Rich and Bokeh would interpret.
HOSTILE = "<script>window.ran=1<\\script><img src=x onerror='window.ran=1'>[bold]$$x$$ {{7*7}}"

#: The views of the figures that BokehJS has finished painting.
_VIEWS = """(window.Bokeh?.index?.roots ?? [])
    .flatMap(function within(view) { return [view, ...(view.child_views ?? []).flatMap(within)] })
    .filter((view) => view.model.type == "Figure" && view.has_finished())
    .filter((view) => view.frame.bbox.width > 50 && view.frame.bbox.height > 50)"""
_COLOURS = """(view) => {
    const {x, y, width, height} = view.frame.bbox
    const pixels = view.export().ctx.getImageData(x, y, width, height).data
    return [view.model.name, new Set(new Uint32Array(pixels.buffer)).size]
}"""


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        skip_without("Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        yield browser
        browser.close()


class Tab:
    """A laptop-sized tab that notes every error and every request."""

    def __init__(self, browser, width=1366):
        self.page = browser.new_page(viewport={"width": width, "height": 768})
        self.page.set_default_timeout(PATIENCE_MS)
        self.errors, self.requests = [], []
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", lambda m: m.type == "error" and self.errors.append(m.text))
        self.page.on("request", lambda request: self.requests.append(request.url))

    def painted(self, count, frame=None):
        """Wait for `count` figures. Returns how many colours each has inside its frame."""
        frame = frame or self.page
        frame.wait_for_function(f"{_VIEWS}.length == {count}", polling=200)
        return dict(frame.evaluate(f"{_VIEWS}.map({_COLOURS})"))

    def column(self, figure, name):
        """The longest column of this name that the browser's figure draws from."""
        found = f"{_VIEWS}.find((view) => view.model.name == {figure!r})?.model"
        return self.page.wait_for_function(found, polling=100).evaluate(
            """(figure, name) => figure.renderers
                .map((renderer) => Array.from(renderer.data_source.data[name] ?? []))
                .reduce((a, b) => (b.length > a.length ? b : a))""",
            name,
        )

    def widths(self):
        return dict(self.page.evaluate(f"{_VIEWS}.map((v) => [v.model.name, v.bbox.width])"))

    def hover(self, figure, x, y):
        """Point at a place that is given in the figure's own coordinates."""
        found = f"{_VIEWS}.find((view) => view.model.name == {figure!r})"
        place = self.page.evaluate_handle(found).evaluate(
            """(view, [x, y]) => {
                const {left, top} = view.el.getBoundingClientRect()
                return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)]
            }""",
            [x, y],
        )
        self.page.mouse.move(*place, steps=3)

    def close(self):
        self.page.close()
