"""What the results of `rates` and `compare` share."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mimc_dist.errors import InputError
from mimc_dist.execution.folder import RESULT, Folder
from mimc_dist.monitor.studies import study_text
from mimc_dist.runs.estimating import Path
from mimc_dist.runs.header import write_header
from mimc_dist.runs.subject import Subject

if TYPE_CHECKING:
    from mimc_dist.monitor.plot import Plot


@contextmanager
def study_folder(
    out: Path | None, kind: str, subject: Subject, **header: Any
) -> Iterator[Folder | None]:
    """A new folder, which says from the start all that it takes to resume the study."""
    if out is None:
        yield None
        return
    with Folder(out).creating() as folder:
        write_header(folder, kind, subject, **header)
        try:
            yield folder
        except InputError:
            if not folder.parts():
                folder.discard()
            raise


def conclude(folder: Folder | None, data: dict[str, Any]) -> None:
    if folder:
        folder.write_json(RESULT, data)
        folder.drop_parts()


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
