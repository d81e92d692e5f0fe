"""A stored sweep is as solid as a stored run."""

import csv
import json
import shutil
import signal
from functools import reduce
from operator import getitem

import numpy as np
import pytest
from support import FIXTURES, bits

import mimc_dist as md
from mimc_dist.cli.main import invoke
from mimc_dist.problem.adapter import ProblemEstimand
from mimc_dist.runs import resuming
from mimc_dist.runs import sweep as sweeping

TEXT = """final_time = 1
parameters = {a = 1, b = 1}
drift.f = "a * u"
noise.variances = "b * k^-2"
quantity = {kind = "integral", phi = "u^2"}
"""
GRID = {"a": [0, 1, 2]}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("sweep") / "heat.toml").write_text(TEXT)
    return path


def make(file, out, tol=0.01, **options):
    return md.sweep(md.load(file), GRID, tol, **{"seed": 1, "workers": 0, "out": out} | options)


@pytest.fixture(scope="module")
def swept(file):
    return make(file, file.parent / "out")


@pytest.fixture
def folder(swept, file, tmp_path):
    return shutil.copytree(file.parent / "out", tmp_path / "out")


@pytest.fixture
def prepared(monkeypatch):
    """The value of `a` of each run that is prepared."""

    def prepare(self, *given):
        seen.append(self.statement.parameters["a"])
        return usual(self, *given)

    seen, usual = [], ProblemEstimand.prepare
    monkeypatch.setattr(ProblemEstimand, "prepare", prepare)
    return seen


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_an_interrupted_resume_keeps_every_result_and_knows_what_is_left(
    swept, folder, tmp_path, monkeypatch, prepared
):
    def interrupting(run, *rest):
        if run.estimand.statement.parameters["a"] == 1:
            signal.raise_signal(signal.SIGINT)
        return turns(run, *rest)

    turns = resuming.turns
    with monkeypatch.context() as patched:
        patched.setattr(resuming, "turns", interrupting)
        assert invoke(["resume", str(folder), "--tol=1e-3", "--workers=0"]) == 130
    assert invoke(["report", str(folder), "--csv", str(tmp_path / "a.csv")]) == 0
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["converged", "interrupted", "waiting"]
    assert all(row["estimate"] for row in rows)
    assert float(rows[2]["estimate"]) == swept.results[2].estimate
    assert "1 of 3 runs done, 2 waiting" in (folder / "report.html").read_text(encoding="utf-8")
    assert not md.open_run(folder).converged

    prepared.clear()
    resumed = md.resume(folder, workers=0)
    assert prepared == [1, 2]
    assert resumed.converged
    assert {result.tol for result in resumed.results} == {1e-3}


def test_a_finished_sweep_prepares_nothing_and_starts_no_workers(
    swept, folder, prepared, monkeypatch
):
    monkeypatch.delattr(sweeping, "open_session")
    for changes in ({}, {"tol": 0.01}, {"max_time": 5}):
        assert [*map(bits, md.resume(folder, **changes).results)] == [*map(bits, swept.results)]
    assert not prepared


def test_runs_that_ended_after_the_last_save_are_not_lost(swept, folder, prepared):
    edit(folder / "result.json", lambda data: data.update(runs=[{"status": "waiting"}] * 3))
    shutil.rmtree(folder / "runs" / "2")
    assert [run["status"] for run in md.open_run(folder).runs] == [*["converged"] * 2, "waiting"]
    assert [*map(bits, md.resume(folder, workers=0).results)] == [*map(bits, swept.results)]
    assert prepared == [2]


@pytest.mark.parametrize("name", ["result.json", "runs/1/result.json", "runs/1/run.json", "runs/1"])
def test_a_file_from_another_sweep_is_refused(name, file, folder, tmp_path, capsys):
    make(file, tmp_path / "other", tol=0.05)
    if name == "runs/1":
        shutil.rmtree(folder / name)
    (tmp_path / "other" / name).replace(folder / name)
    before = contents(folder)
    for command in ("resume", "report"):
        assert invoke([command, str(folder)]) == 2
        assert "differ in `run_id`" in capsys.readouterr().err
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (lambda header: header["settings"].update(seed=2), "seed"),
        (lambda header: header["settings"].update(method="mlmc"), "method"),
        (lambda header: header["study"].update(vary={"a": [0, 1, 3]}), "vary|parameters.a"),
    ],
)
@pytest.mark.parametrize("has_result", [True, False])
def test_an_edited_header_is_refused(change, key, has_result, folder):
    edit(folder / "run.json", change)
    if not has_result:
        (folder / "result.json").unlink()
    with pytest.raises(md.InputError, match=f"differ in `({key})`"):
        md.resume(folder, workers=0)


@pytest.mark.parametrize("fixture", ["run-v2", None], ids=["an old run", "a new one"])
def test_a_single_run_refuses_anothers_result_too(fixture, folder):
    run = folder / "runs" / "0"
    run = shutil.copytree(FIXTURES / fixture, folder / "old") if fixture else run
    shutil.copy(folder / "runs" / "1" / "result.json", run)
    for opening in (md.open_run, md.resume, md.report):
        with pytest.raises(md.InputError, match="from another run"):
            opening(run)


def test_an_interrupted_sweep_of_format_2_opens_and_resumes(tmp_path, prepared):
    folder = shutil.copytree(FIXTURES / "sweep-v2", tmp_path / "old")
    stored = md.open_run(folder)
    assert [run["status"] for run in stored.runs] == ["converged", "interrupted", "waiting"]
    assert "mimc resume" in md.report(folder).read_text(encoding="utf-8")
    resumed = md.resume(folder, workers=0)
    assert resumed.converged
    assert bits(resumed.results[0]) == bits(stored.results[0])
    assert prepared == [1, 2]


def test_other_callables_are_refused_before_any_run_is_made_with_them(file, tmp_path):
    def problem(rate):
        return md.load(file).replace(drift={"f": lambda u: -rate * np.sin(u)})

    md.sweep(problem(1), {"b": [1, 2]}, 0.05, seed=1, workers=0, out=tmp_path)
    shutil.rmtree(tmp_path / "runs" / "1")
    before = contents(tmp_path)
    with pytest.raises(md.InputError, match="not the problem"):
        md.resume(tmp_path, problem(2), workers=0)
    assert contents(tmp_path) == before
    assert md.resume(tmp_path, problem(1), workers=0).converged


def test_an_interrupted_sweep_gives_python_its_results_so_far(swept, file, monkeypatch):
    def interrupting(*given):
        snapshot = yield from turns(*given)
        signal.raise_signal(signal.SIGINT)
        return snapshot

    turns = resuming.turns
    monkeypatch.setattr(resuming, "turns", interrupting)
    with pytest.raises(md.Interrupted) as stop:
        make(file, None)
    first, *rest = stop.value.result.results
    assert (bits(first), rest) == (bits(swept.results[0]), [None, None])


def test_a_study_refuses_anothers_findings(file, tmp_path):
    for samples in (16, 32):
        md.rates(md.load(file), (1, 1), samples, seed=1, workers=0, out=tmp_path / str(samples))
    shutil.copy(tmp_path / "32" / "result.json", tmp_path / "16")
    for opening in (md.resume, md.report):
        with pytest.raises(md.InputError, match="from another run"):
            opening(tmp_path / "16")


def paths_in(data, path=()):
    for key, value in data.items() if isinstance(data, dict) and len(path) < 3 else ():
        yield (*path, key)
        yield from paths_in(value, (*path, key))


@pytest.mark.parametrize("name", ["run.json", "result.json", "runs/1/run.json"])
@pytest.mark.long
def test_no_damage_to_a_key_gives_a_traceback(name, folder):
    whole, refused = contents(folder), 0
    for *lead, last in paths_in(json.loads((folder / name).read_text())):
        for value in (..., None, "x", [[]], {"x": 1}):
            data = json.loads(whole[folder / name])
            table = reduce(getitem, lead, data)
            del table[last]
            table |= {} if value is ... else {last: value}
            for opening in (md.open_run, lambda path: repr(md.resume(path, workers=0))):
                for path, saved in whole.items():
                    path.write_bytes(saved)
                (folder / name).write_text(json.dumps(data))
                try:
                    opening(folder)
                except md.InputError:
                    refused += 1
    assert refused > 20


def test_a_huge_grid_is_refused_before_its_values_are_read(file, capsys):
    values = ",".join(["not a number", *map(str, range(19_999))])
    assert invoke(["sweep", str(file), "--tol=1", f"--vary=a={values}", f"--vary=b={values}"]) == 2
    assert "400,000,000 runs" in capsys.readouterr().err


def test_runs_that_stopped_short_are_counted_and_marked(file, swept):
    short = make(file, None, tol=1e-5, max_work=2e5)
    assert "heat: 3 of 3 runs done (3 stopped short), seed 1" in repr(short)

    def marked(sweep):
        [legend] = sweep.plot().figures["estimate"].legend
        items = [item for item in legend.items if item.label.value == "short of the tolerance"]
        return [y for item in items for y in item.renderers[0].data_source.data["y"]]

    assert marked(short) == [result.estimate for result in short.results]
    assert not marked(swept)


def test_the_terminal_follows_the_whole(file, tmp_path, capsys):
    make(file, tmp_path, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Sweep of heat: 0 of 3 runs done, 3 waiting"
    assert [line for line in lines if line.startswith("Run folder")] == [f"Run folder: {tmp_path}"]
    results = [line for line in lines if line.startswith("a ")]
    assert len(results) == 3
    assert "±" in results[0]
    assert "converged | 1 of 3 runs done, 2 waiting, about" in results[0]

    md.compare(md.load(file), [0.1, 0.05], reference=0.06, seed=1, workers=0, progress=True)
    said = capsys.readouterr().err
    assert "Comparison of heat: 0 of 4 runs done, 1 running, 3 waiting" in said
    assert "converged | 3 of 4 runs done, 1 waiting, about" in said
