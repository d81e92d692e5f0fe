"""The run folder: what it holds, what resuming does with it, and what is refused."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from execution_support import Geometric, saved_work, started, until
from support import CASES, EXPECTED, FIXTURES, MIMC, bits, case, distance, posix_only

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.spde.levels import ResolutionLevels
from mimc_dist.spde.signed_sums import signed_sums
from mimc_dist.store.folder import Folder

FORMAT_1 = FIXTURES / "run-v1"
PROBLEM = CASES / "paper-nonlinear.toml"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return md.estimate(md.load(PROBLEM), 1e-2, seed=1, workers=0, out=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished.folder, tmp_path / "run"))


@pytest.fixture
def work_drawn(monkeypatch):
    """The work of every block that the SPDE solver draws from here on."""
    drawn, sample = [], ResolutionLevels.signed_sum

    def counting(self, terms, samples, *draws):
        drawn.append(len(samples) * max(self.cost(index) for _, index in terms))
        return sample(self, terms, samples, *draws)

    monkeypatch.setattr(ResolutionLevels, "signed_sum", counting)
    return drawn


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_folder_is_in_open_formats_and_gives_back_its_result(finished, folder, work_drawn):
    assert set(contents(folder)) == {"run.json", "problem.toml", "moments.npz", "result.json"}
    header = json.loads((folder / "run.json").read_text())
    assert (header["format_version"], header["settings"]["seed"]) == (3, 1)
    assert header["versions"]["mimc-dist"] == md.__version__
    assert (folder / "problem.toml").read_text() == PROBLEM.read_text()
    with np.load(folder / "moments.npz", allow_pickle=False) as archive:
        nodes = json.loads(archive["state"].tobytes())["nodes"]
    rows = finished.indices + finished.to_dict()["probes"] + finished.to_dict()["audits"]
    assert sum(node["count"] for node in nodes) == sum(row["samples"] for row in rows)
    assert bits(md.open_run(folder)) == bits(md.resume(folder)) == bits(finished)
    assert not work_drawn


@pytest.mark.parametrize(
    ("method", "schedule"),
    [
        *[(method, each) for method in ("mimc", "mlmc", "mc") for each in ("adaptive", "a-priori")],
        ("mimc", "reduced"),
    ],
)
def test_a_new_tolerance_reuses_every_sample(tmp_path, work_drawn, method, schedule):
    options = {"method": method, "schedule": schedule, "seed": 2, "workers": 0, "out": tmp_path}
    tol = 1e-2 if schedule == "adaptive" else 0.1  # The paper's counts are generous.
    loose = md.estimate(md.load(PROBLEM), 3 * tol, control_variate=False, **options)
    work_drawn.clear()
    tight = md.resume(tmp_path, tol=tol, workers=0)
    assert tight.status in ("converged", "completed")
    assert tight.tol == tol
    assert sum(work_drawn) == tight.work - loose.work > 0
    assert distance(tight.estimate, EXPECTED["paper-nonlinear"]["value"]) < 3 * tight.rmse
    again = md.resume(tmp_path, tol=3 * tol, workers=0)
    assert (again.tol, again.work) == (3 * tol, tight.work)


def test_a_looser_tolerance_drops_the_rest_of_a_long_round(tmp_path):
    def fail(index, samples):
        if samples.start > 200_000:
            raise RuntimeError("enough")

    with pytest.raises(md.SamplingError):
        md.estimate(Geometric(hook=fail), 1e-4, seed=1, workers=0, out=tmp_path)
    before = saved_work(tmp_path)
    result = md.resume(tmp_path, Geometric(), tol=2e-2, workers=0)
    assert result.converged
    probes = sum(row["samples"] * row["cost"] for row in result.to_dict()["probes"])
    assert before <= result.work - probes < 1.02 * before


def test_format_1_still_resumes_to_the_known_answer(tmp_path, work_drawn):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    stored = md.open_run(folder)
    assert stored.status == "interrupted"
    result = md.resume(folder, workers=0)
    assert result.converged
    assert sum(work_drawn) == result.work - stored.work > 0
    assert distance(result.estimate, EXPECTED["paper-nonlinear"]["value"]) < 3 * result.tol


@pytest.mark.parametrize(("name", "is_damped"), [("run-v2-strip", False), ("run-v3", True)])
def test_a_stored_run_damps_its_noise_as_it_began_to(tmp_path, monkeypatch, name, is_damped):
    def watched(coupled, *rest):
        seen.add(coupled.equation.fields[0].has_late_damping)
        return signed_sums(coupled, *rest)

    seen, folder = set(), shutil.copytree(FIXTURES / name, tmp_path / "run")
    monkeypatch.setattr("mimc_dist.spde.levels.signed_sums", watched)
    stored = md.open_run(folder)
    result = md.resume(folder, tol=1e-5, max_work=stored.work + 2e7, workers=0)
    assert seen == {is_damped}
    assert result.work > stored.work
    assert abs(result.estimate[0] - 0.01711687) < 3 * result.rmse or not is_damped


def test_format_1_resumes_with_the_plain_scheme_that_it_began_with(tmp_path, monkeypatch):
    def watched(coupled, *rest):
        seen.add((coupled.milstein, coupled.is_quasi_random, len(coupled.solutions) > 4))
        orders.add(coupled.equation.stepper.order)
        return signed_sums(coupled, *rest)

    seen, orders, folder = set(), set(), shutil.copytree(FORMAT_1, tmp_path / "run")
    monkeypatch.setattr("mimc_dist.spde.levels.signed_sums", watched)
    result = md.resume(folder, workers=0)
    assert (seen, result.to_dict()["reductions"]) == ({(False, False, False)}, [])
    assert (orders, result.to_dict()["diagonal"]) == ({1}, False)
    assert "--no-antithetic --no-milstein --no-quasi-random" in md.report(folder).read_text()
    md.estimate(md.load(folder / "problem.toml"), result.tol, seed=1, workers=0)
    assert any(is_quasi_random for _, is_quasi_random, _ in seen)


def test_a_stored_problem_resumes_though_a_release_changes_noise_and_blocks(folder, monkeypatch):
    blocks, sample = ResolutionLevels.blocks, ResolutionLevels.signed_sum
    monkeypatch.setattr(
        ResolutionLevels, "blocks", lambda *given: replace(blocks(*given), smallest=2)
    )
    monkeypatch.setattr(
        ResolutionLevels,
        "signed_sum",
        lambda *given: sample(*given[:3], given[3].spawn(1)[0], given[4]),
    )
    result = md.resume(folder, tol=5e-3, workers=0)
    assert result.converged
    assert distance(result.estimate, EXPECTED["paper-nonlinear"]["value"]) < 3 * result.tol


@pytest.mark.parametrize(
    "subject",
    [
        Geometric,
        lambda size: case("paper-nonlinear").replace(drift={"f": lambda u: size * np.sin(u)}),
    ],
    ids=["sampler", "callable"],
)
def test_python_code_must_be_given_again_and_be_the_same(tmp_path, subject):
    md.estimate(subject(0.1), 3e-2, seed=1, workers=0, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(md.InputError, match="code of your own"):
        md.resume(tmp_path, tol=1e-2, workers=0)
    with pytest.raises(md.InputError, match="not the problem"):
        md.resume(tmp_path, subject(0.11), tol=1e-2, workers=0)
    assert contents(tmp_path) == before
    assert md.resume(tmp_path, subject(0.1), tol=1e-2, workers=0).converged


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-40])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-500] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("run.json", cut_short, "run.json is damaged"),
        ("run.json", Path.unlink, "not a run folder"),
        ("run.json", lambda path: path.write_text("[]"), "run.json is damaged"),
        (
            "run.json",
            lambda path: edit(path, '"format_version": 3', '"format_version": 4'),
            "Upgrade",
        ),
        ("run.json", lambda path: edit(path, '"seed": 1', '"seed": 2'), "differ in `seed`"),
        ("run.json", lambda path: edit(path, '"seed": 1', '"seed": "a"'), "differ in `seed`"),
        ("run.json", lambda path: edit(path, '"tol": 0.01', '"tol": -1'), "run.json is damaged"),
        ("run.json", lambda path: edit(path, '"modes": ', '"modes": 1'), "differ in `tuning`"),
        ("run.json", lambda path: edit(path, "sin(u)", "cos(u)"), "has been edited"),
        ("problem.toml", lambda path: edit(path, "sin(u)", "cos(u)"), "has been edited"),
        ("moments.npz", cut_short, "moments.npz is damaged"),
        ("moments.npz", flip_a_bit, "moments.npz is damaged"),
        ("moments.npz", Path.unlink, "moments.npz is damaged or missing"),
        ("result.json", cut_short, "result.json is damaged"),
        (
            "result.json",
            lambda path: edit(path, '"history": [', '"history": 3, "x": ['),
            "result.json is damaged",
        ),
    ],
)
def test_a_damaged_edited_or_newer_folder_is_refused_untouched(folder, capsys, name, harm, message):
    harm(folder / name)
    before = contents(folder)
    assert invoke(["resume", str(folder), "--tol", "5e-3", "--workers", "0"]) == 2
    assert message in capsys.readouterr().err
    assert contents(folder) == before


def test_the_result_is_rebuilt_from_the_moments(finished, folder, work_drawn):
    (folder / "result.json").unlink()
    assert bits(md.resume(folder, workers=0)) == bits(finished)
    assert not work_drawn


def test_nothing_is_ever_overwritten(folder):
    before = contents(folder)
    for out, message in [
        (folder, "already holds a run"),
        (folder.parent, "not empty"),
        (folder / "run.json", "cannot be created"),
    ]:
        with pytest.raises(md.InputError, match=message):
            md.estimate(Geometric(), 1e-2, workers=0, out=out)
    assert contents(folder) == before


def test_a_second_writer_is_refused_until_the_first_has_died(tmp_path):
    command = [*MIMC, "run", PROBLEM, "--tol", "3e-5", "--workers", "0", "--out", tmp_path]
    with started(command, tmp_path):
        until(lambda: saved_work(tmp_path))
        with pytest.raises(md.InputError, match="in use by another process"):
            md.resume(tmp_path, workers=0)
        assert md.open_run(tmp_path).status == "running"
    assert md.resume(tmp_path, tol=2e-2, workers=0).converged


def test_two_runs_cannot_begin_in_one_folder(tmp_path):
    with Folder(tmp_path).creating(), pytest.raises(md.InputError, match="in use"):
        md.estimate(Geometric(), 1e-2, workers=0, out=tmp_path)


@posix_only
def test_a_write_that_finds_no_room_leaves_the_last_save_intact(folder):
    room = (folder / "moments.npz").stat().st_size + 100
    program = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}));"
        "from mimc_dist.__main__ import main; main()"
    )
    command = [
        sys.executable,
        "-B",
        "-c",
        program,
        "resume",
        folder,
        "--tol",
        "2e-3",
        "--workers",
        "0",
    ]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == 1
    assert "could not be written" in ended.stderr
    assert "To continue: mimc resume" in ended.stderr
    assert "Traceback" not in ended.stderr
    assert len(contents(folder)) == 4
    result = md.resume(folder, workers=0)
    assert (result.status, result.tol) == ("converged", 2e-3)
