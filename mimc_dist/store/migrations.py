"""Migrations of the run folders of earlier releases. No other module knows the old formats.

Their files are left as they are, and are brought up to date each time that they are read.
"""

from mimc_dist.common.errors import InputError, OutdatedDiscretisation
from mimc_dist.estimand.protocol import Data, Estimand
from mimc_dist.estimand.settings import REDUCTIONS
from mimc_dist.estimator.samples.request import UNNAMED
from mimc_dist.store.folder import HEADER, Folder

#: Defaults for keys that older folders lack: in settings, and by kind in designs and findings.
_PLAIN_SCHEME: Data = dict.fromkeys(REDUCTIONS, False) | {"order": 1}
_DESIGNS = {
    "rates": {"antithetic": False, "milstein": False},
    "comparison": _PLAIN_SCHEME | {"reduces_reference": False},
}
_FINDINGS: dict[str, Data] = {"rates": {"finished": True, "reductions": [], "notes": []}}


def current_settings(stored: Data) -> Data:
    """Stored settings in the current format. What they do not name is as in the plain scheme."""
    return _PLAIN_SCHEME | stored


def current_tuning(stored: Data | None, estimand: Estimand) -> Data | None:
    """A stored tuning in the current format. A scheme since found to be wrong is refused."""
    if not stored or estimand.label()["problem"] is None:
        return stored
    if stored.get("own_scales") is None and estimand.has_forcing_beside_cancelled_terms:
        raise OutdatedDiscretisation(
            "This run was begun by a release that left out the constant part of its drift, "
            "so its samples are wrong. Start a new run."
        )
    scales = {"scales": {UNNAMED: stored["scale"]}} if "scale" in stored else {}
    return {key: value for key, value in stored.items() if key != "scale"} | scales


def current_design(folder: Folder) -> Data:
    """The stored arguments of a rates study or a comparison, in the current format."""
    if "study" not in (header := folder.header()) and header["kind"] == "comparison":
        raise InputError(
            f"{folder.path} is from a release that did not save a comparison's samples. "
            "Its report shows the finished rows, and the command that repeats it."
        )
    with folder.reading(HEADER):
        return design_of(header, {})


def design_of(header: Data, findings: Data) -> Data:
    """A study's arguments from its header, or from `findings` for an old comparison."""
    stored: Data = {}
    if "study" not in header and "slopes" in findings:
        slopes = {r["control_variate"] for r in findings["runs"] if r["schedule"] == "adaptive"}
        stored = {key: findings[key] for key in ("tols", "repeats", "seed")}
        stored["methods"] = [f"{fit['method']}:{fit['schedule']}" for fit in findings["slopes"]]
        stored["control_variate"] = not (findings["problem"] and slopes == {None})
        stored["reference"] = findings["reference"]["estimate"]
        stored["reference_rmse"] = findings["reference"]["rmse"]
    stored = stored or dict(header["study"])
    return stored | _DESIGNS[header["kind"]] | stored  # with its own keys first


def current_result(stored: Data) -> Data:
    return _FINDINGS.get(str(stored.get("kind")), {}) | stored
