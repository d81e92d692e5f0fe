"""The one place that asks what kind of thing a user has given. Past it, all is an `Estimand`."""

from mimc_dist.api.own_sampler import OwnSampler
from mimc_dist.errors import InputError
from mimc_dist.estimand import Estimand, as_sampled, lacks_code
from mimc_dist.problem.problem import Problem, load, stated
from mimc_dist.sampler import Sampler
from mimc_dist.store.folder import HEADER, PROBLEM, Folder
from mimc_dist.store.header import check_same_problem


def estimand_of(given: object) -> Estimand:
    if isinstance(given, Problem):
        return stated(given)
    has_members = all(hasattr(given, member) for member in ("directions", "cost", "sample"))
    if isinstance(given, Sampler) or (has_members and not isinstance(given, type)):
        return OwnSampler(given)
    raise InputError(
        f"{given!r:.80} is neither a problem nor a sampler. Give load(path), Problem(...), "
        "Solver(function), or an instance of Sampler."
    )


def estimand_in(folder: Folder, given: Estimand | None) -> Estimand:
    """`given` is the problem or sampler again, or None to use the stored problem."""
    if given:
        check_same_problem(folder, given)
    estimand = given or _stored_problem(folder)
    file = folder.has(PROBLEM) and stated(load(folder.path / PROBLEM, folder.header().get("set")))
    if file and as_sampled(file.label()["problem"]) != as_sampled(estimand.label()["problem"]):
        raise InputError(
            f"{folder.path / PROBLEM} or {HEADER} has been edited, and samples of two problems "
            "cannot be mixed. Undo the edit to resume, or start a new run from that file."
        )
    if file and not given:  # Its tolerances may have been edited.
        file.name = estimand.label()["name"]
        return file
    return estimand


def _stored_problem(folder: Folder) -> Estimand:
    header = folder.header()
    with folder.reading(HEADER):
        if lacks_code(header["problem"]):
            raise InputError(
                f"{folder.path} was run on Python code, which a run folder never stores. Resume it "
                "from Python and give that again: mimc_dist.resume(folder, problem_or_sampler)."
            )
        problem = stated(Problem(**header["problem"]))
        problem.name, problem.overrides = header["name"], header.get("set")
    return problem
