"""The points of a sweep's parameter grid, and the reading of their results from its folder.

Each point's own folder has its latest result. The sweep's `result.json` is a digest of those, a
few seconds old at most, and alone knows why a point failed, or that it awaits a new tolerance.
"""

import math
import uuid
from dataclasses import dataclass
from itertools import product

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Data
from mimc_dist.store.folder import HEADER, RESULT, RUNS, Folder
from mimc_dist.store.header import ACCURACY, CHANGEABLE
from mimc_dist.store.results import as_found, stored_result, stored_snapshot
from mimc_dist.store.snapshot import UNFINISHED, Snapshot

MAX_POINTS = 1024
#: The snapshot fields that are left out of a sweep's findings, and kept in each run's own folder.
_DETAILS: tuple[str, ...] = ("history", "indices", "probes", "audits", "upcoming", "problem")
_DETAILS += ("versions", "picture", "budget")


@dataclass
class SweepPoint:
    """One combination of a sweep's parameters, and what has become of its run."""

    parameters: dict[str, float]
    snapshot: Snapshot | None = None
    #: The error message, if the point's run failed.
    error: str | None = None
    #: "waiting" or "running", in which case any `snapshot` is out of date; None once the run ends.
    pending: str | None = "waiting"

    @property
    def status(self) -> str:
        if self.pending:
            return self.pending
        return self.snapshot.status if self.snapshot and not self.error else "failed"

    @property
    def outcome(self) -> Data:
        return vars(self.snapshot) if self.snapshot else {"status": self.status}

    def row(self) -> Data:
        found = {key: value for key, value in self.outcome.items() if key not in _DETAILS}
        return {"parameters": self.parameters, "error": self.error, **found, "status": self.status}


def check_size(counts: list[int]) -> None:
    """Refuse a grid that has too many points, given how many values each parameter has."""
    if (count := math.prod(counts)) > MAX_POINTS:
        raise InputError(
            f"vary: that is {count:,} runs, and the limit is {MAX_POINTS:,}. Give fewer."
        )


def grid_points(vary: dict[str, list[float]]) -> list[SweepPoint]:
    """The points of a grid, with the last parameter changing fastest."""
    check_size([len(values) for values in vary.values()])
    return [SweepPoint(dict(zip(vary, values, strict=True))) for values in product(*vary.values())]


def point_id(header: Data, number: int) -> str | None:
    """The `run_id` of a sweep's point, derived from the sweep's own; None if the sweep has none."""
    sweep_id = header.get("run_id")
    return uuid.uuid5(uuid.NAMESPACE_OID, f"{sweep_id}/{number}").hex if sweep_id else None


def point_folder(sweep: Folder, number: int) -> Folder:
    return Folder(sweep.path / RUNS / str(number))


def findings(header: Data, points: list[SweepPoint], folder: Folder | None) -> Data:
    """A sweep's results as plain data, as `mimc sweep --json` prints them."""
    return {
        **{key: header[key] for key in ("kind", "name", "quantity", "problem")},
        "run_id": header.get("run_id"),
        "vary": header["study"]["vary"],
        **{key: header["settings"][key] for key in ("seed", "confidence")},
        "folder": folder and str(folder.path),
        "versions": header["versions"],
        "runs": [point.row() for point in points],
    }


def stored_points(folder: Folder, *, is_locked: bool) -> list[SweepPoint]:
    """Read the current state of every point of a stored sweep. A thousand take about a second."""
    header = folder.header()
    with folder.reading(HEADER):
        vary, declared = header["study"]["vary"], header["problem"]["parameters"]
        for name, values in vary.items():
            if not (name in declared and values and all(map(math.isfinite, values))):
                raise ValueError(f"the values of {name} cannot be used")
        points = grid_points(vary)
        findings(header, [], folder)  # It reads all the rest that the sweep needs.
    result = stored_result(folder)
    with folder.reading(RESULT):
        rows = [{"status": row["status"], **row} for row in result["runs"]] if result else None
        pairs = list(zip(points, rows or [{"status": "waiting"}] * len(points), strict=True))
    for number, (point, row) in enumerate(pairs):
        own = point_folder(folder, number)
        if snapshot := stored_snapshot(own):
            has_other_aim = _check_belongs(own, number, point, folder, header)
            is_untouched = has_other_aim or row.get("seconds") == snapshot.seconds
            is_outdated = is_untouched and row["status"] in ("waiting", "running")
            point.snapshot = as_found(snapshot, own, is_locked=is_locked)
            point.pending = "waiting" if is_outdated and snapshot.status not in UNFINISHED else None
        elif result and row["status"] == "max_time" and row.get("rmse") is None:
            with folder.reading(RESULT):  # Its time ran out before it had anything to save.
                point.snapshot, point.pending = Snapshot.from_dict(result | row), None
        if "failed" in (row["status"], point.status):
            point.snapshot, point.pending = None, None
            point.error = str(row.get("error") or "it ended with an error")
    return points


def _check_belongs(own: Folder, number: int, point: SweepPoint, sweep: Folder, whole: Data) -> bool:
    """Refuse a run folder that is not this point's. Return whether its accuracy settings differ."""
    header = own.header()
    with sweep.reading(HEADER):
        settings = dict(whole["settings"])
        wanted = {key: value for key, value in settings.items() if key not in CHANGEABLE}
        wanted |= {f"parameters.{name}": value for name, value in point.parameters.items()}
        wanted |= {"run_id": run_id} if (run_id := point_id(whole, number)) else {}
    with own.reading(HEADER):
        found = header | header["settings"]
        found |= {f"parameters.{name}": v for name, v in header["problem"]["parameters"].items()}
    remedy = ", or delete that run's folder to have it made again"
    sweep.check_agrees(wanted, found, f"{own.path} is from another sweep", remedy)
    return any(found.get(key) != settings.get(key) for key in ACCURACY)
