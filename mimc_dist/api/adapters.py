"""The adapters from a user's problem or sampler to an `Estimand`, which hides which it was."""

from mimc_dist.common.errors import InputError
from mimc_dist.estimand.protocol import Data, Estimand, as_sampled, lacks_code
from mimc_dist.problem.adapter import ProblemEstimand
from mimc_dist.problem.problem import Problem, load_problem, problem_estimand, problem_in
from mimc_dist.store.folder import HEADER, PROBLEM, Folder
from mimc_dist.store.header import check_same_problem
from mimc_dist.store.results import resume_command
from mimc_dist.user_solvers.adapter import SamplerEstimand
from mimc_dist.user_solvers.sampler import Sampler


def estimand_of(given: object) -> Estimand:
    if isinstance(given, ProblemEstimand | SamplerEstimand):  # as the command gives it
        return given
    if isinstance(given, Problem):
        return problem_estimand(given)
    has_members = all(hasattr(given, member) for member in ("directions", "cost", "sample"))
    if isinstance(given, Sampler) or (has_members and not isinstance(given, type)):
        return SamplerEstimand(given)
    raise InputError(
        f"{given!r:.80} is neither a problem nor a sampler. Give load(path), Problem(...), "
        "Solver(function), or an instance of Sampler."
    )


def stored_estimand(folder: Folder, given: Estimand | None) -> Estimand:
    """The estimand of a stored run: `given` if that matches the folder's, or the stored one."""
    header = folder.header()
    if given:
        check_same_problem(folder, given)
    with folder.reading(HEADER):
        estimand = given or problem_estimand(stored_problem(folder, header["problem"]))
        if not given:
            estimand.name, estimand.overrides = header["name"], header.get("set")
    if not folder.has(PROBLEM):
        return estimand
    file = problem_estimand(load_problem(folder.path / PROBLEM, header.get("set")))
    if as_sampled(file.label()["problem"]) != as_sampled(estimand.label()["problem"]):
        raise InputError(
            f"{folder.path / PROBLEM} or {HEADER} has been edited, and samples of two problems "
            "cannot be mixed. Undo the edit to resume, or start a new run from that file."
        )
    file.name = estimand.label()["name"]
    return given or file  # The file's tolerances may have been edited.


def stored_problem(folder: Folder, keys: Data | None) -> Problem:
    """The `Problem` rebuilt from a run folder's `keys`. One that had Python code is refused."""
    if keys is None or lacks_code(keys):
        raise InputError(
            f"{folder.path} was run on code of your own, which a run folder never stores. Name "
            f"that again: {resume_command(folder, keys)}"
        )
    return problem_in(folder.path, keys)
