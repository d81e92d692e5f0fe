"""The scheme that a run restarts with after a non-finite sample, and the advice if that fails.

The new scheme depends on the tuning alone, not on which sample failed first, so is the same on any
workers.
"""

from dataclasses import replace

from mimc_dist.common.errors import InputError
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.choices import Tuning
from mimc_dist.spde.tuning.regularity import smoothness_of

#: Each restart multiplies the coarsest level's steps and modes by these.
_MORE_STEPS, _MORE_MODES = 4, 2
#: The most restarts, and the first to add taming, which waits because it can hide too few modes.
_MOST_RESTARTS, _TAMED_FROM = 3, 2


def fallback(equation: Equation, tuning: Tuning) -> Tuning | None:
    """The tuning to restart with after a blow-up: finer, maybe tamed; None after the last try."""
    if (restarts := tuning.restarts + 1) > _MOST_RESTARTS:
        return None
    steps, modes = map(max, (_MORE_STEPS * tuning.steps, _MORE_MODES * tuning.modes), tuning.stable)
    modes = modes if equation.allows(modes) else tuning.modes
    taming = restarts >= _TAMED_FROM and _can_be_tamed(equation)
    limit = tuning.limit if restarts < _MOST_RESTARTS else None  # It may truly grow so much.
    # Transport can be unstable on many modes with far more steps than any pilot had.
    rate = tuning.modes_rate or (1.0 if _has_transport(equation) else None)
    tuning = replace(tuning, steps=steps, modes=modes, modes_rate=rate)
    return replace(tuning, taming=taming, limit=limit, restarts=restarts)


def _has_transport(equation: Equation) -> bool:
    return any(field.drift.tree.has("derivative") for field in equation.fields if field.drift)


def _can_be_tamed(equation: Equation) -> bool:
    """Whether taming is still off, is allowed, and could help (it cannot against transport)."""
    if all(field.taming for field in equation.fields) or _has_transport(equation):
        return False
    try:
        smoothness_of(equation.tamed(True))
    except InputError:
        return False
    return True


def restart_notes(tuning: Tuning) -> list[str]:
    """The note that tells the user of a restart after a blow-up; empty if there was none."""
    note = (
        f"A solution blew up on coarser levels, so the run began again from {tuning.steps:,} steps "
        f"and {tuning.modes:,} modes{', with taming' * tuning.taming}."
    )
    return [note] * bool(tuning.restarts)


def blow_up_advice(equation: Equation, tuning: Tuning) -> str:
    """The advice for the error message about a sample that is not finite."""
    cause = "The solution blew up, or left the range where a formula is defined."
    if tuning.restarts:
        return (
            f"{cause} It did so from {tuning.restarts + 1} ever finer starts"
            f"{', and with taming' * tuning.taming}. Either the equation itself has no finite "
            "solution up to final_time, or it is too costly to solve from levels this coarse. "
            "If so, give a far finer [hierarchy], and a cluster."
        )
    tables = {each.drift.key.partition(".")[0] for each in equation.fields if each.drift}
    key = "taming" if "fields" in tables else "drift.taming"
    can_ask = "equation" not in tables and _can_be_tamed(equation)
    cure = f"set {key} = true if the drift grows fast; " * can_ask
    advice = (
        f"{cause} To mend that, {cure}raise hierarchy.steps if the drift is stiff; and check that "
        "the equation itself has a finite solution up to final_time."
    )
    return " ".join([advice, *tuning.notes])
