"""The live page in real Chromium, during and after real runs."""

import json
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest
from browsing import HOSTILE, Tab, chromium
from execution_support import until
from statistic_problems import generated_statistics
from support import CASES, MIMC, ROOT, case

import mimc_dist as md

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def wait_until(tab, condition):
    for _ in range(600):
        if condition():
            return
        tab.page.wait_for_timeout(150)
    pytest.fail("the page did not get there")


def test_the_page_is_reached_from_the_bar_and_follows_a_run_to_its_end(browser, tmp_path):
    problem = shutil.copy(CASES / "paper-nonlinear.toml", tmp_path / f"{HOSTILE}.toml")
    command = [*MIMC, "run", problem, "--tol", "1e-5", "--max-time", "9h", "--seed", "1", "--json"]
    command += ["--out", tmp_path / "run", "--workers", "1", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            address = next(line for line in run.stderr if line.startswith("Dashboard:")).split()[1]
            tab = Tab(browser)
            tab.page.goto(address.replace("/mimc", "/workers"))
            tab.page.get_by_role("link", name="Mimc").click()
            tab.page.wait_for_url(address)
            tab.errors.clear()  # whatever Dask's own page had to say
            assert min(tab.painted(6).values()) > 20
            assert tab.page.locator("h1").text_content() == HOSTILE
            assert tab.page.locator(".status").text_content() == "running"
            assert tab.page.get_by_text("Time left").is_visible()
            assert tab.page.evaluate("document.documentElement.scrollHeight <= innerHeight")

            samples = sum(tab.column("samples", "samples"))
            wait_until(tab, lambda: sum(tab.column("samples", "samples")) > samples)
            assert (tab.errors, tab.page.evaluate("window.ran")) == ([], None)
            assert all(url.startswith(("http://127.0.0.1:", "data:")) for url in tab.requests)

            run.send_signal(signal.SIGINT)
            result = json.loads(run.communicate(timeout=120)[0])
        finally:
            run.terminate()
    wait_until(tab, lambda: tab.page.locator(".status").text_content() == "interrupted")
    assert tab.column("error", "rmse")[-1] == result["rmse"]
    assert tab.column("estimate", "y") == result["picture"]["values"]
    tab.close()


def test_the_page_of_a_slow_model_with_no_levels(browser, client):
    solver = md.Solver(lambda _, random: random.normal(), 0, seconds=2)
    result = md.estimate(solver, 0.2, seed=1, client=client)
    tab = Tab(browser)
    tab.page.goto(result.to_dict()["dashboard"])
    assert set(tab.painted(3)) == {"estimate", "error", "throughput"}
    assert tab.page.get_by_text("some checks were skipped").is_visible()
    assert tab.errors == []
    tab.close()


def test_the_page_draws_every_quantity(browser, client):
    result = md.estimate(generated_statistics(1).problem, seed=1, client=client)
    tab = Tab(browser)
    tab.page.goto(result.to_dict()["dashboard"])
    assert min(tab.painted(5 + len(result.quantities)).values()) > 10
    assert tab.column("estimate of swing", "y") == list(result["swing"].estimate)
    assert tab.errors == []
    tab.close()


def test_a_late_browser_chooses_among_runs_of_every_shape(browser, client):
    def cube(index, random):
        bias = sum(4.0**-level for level in index)
        return (1 + bias / 10) * (1 + random.normal(2) / 10)

    cube.__name__ = f"</script>{HOSTILE}"
    levels = md.estimate(case("linear-energy"), 1.0, method="mlmc", seed=611, client=client)
    md.rates(case("linear-energy"), (1, 1), 16, seed=612, client=client)
    mixed = md.estimate(md.Solver(cube, 3, vectorised=True), 0.05, seed=613, client=client)

    tab = Tab(browser)
    tab.page.goto(mixed.to_dict()["dashboard"])

    def choose(seed):
        option = tab.page.locator("option", has_text=re.compile(f"seed {seed} "))
        tab.page.locator("select").select_option(option.get_attribute("value"))
        tab.page.locator(".mimc", has_text=f"seed {seed}").wait_for()

    def total(result):
        return sum(row["samples"] for row in result.indices)

    tab.painted(6)
    assert tab.page.locator("h1").text_content() == cube.__name__
    assert tab.column("estimate", "y") == mixed.estimate.tolist()
    assert sum(tab.column("samples", "samples")) == total(mixed)

    choose(612)
    tab.painted(0)
    text = tab.page.locator(".mimc").text_content()
    assert "rates study" in text
    assert "tolerance" not in text

    choose(611)
    assert min(tab.painted(6).values()) > 20
    assert tab.column("estimate", "y")[-1] == levels.estimate
    assert tab.column("samples", "samples") == [row["samples"] for row in levels.indices]
    assert (tab.errors, tab.page.evaluate("window.ran")) == ([], None)
    tab.close()


@pytest.mark.parametrize("is_standing", [False, True], ids=["local", "standing"])
def test_an_open_page_says_that_a_killed_run_has_stopped(
    is_standing, browser, client, tmp_path, monkeypatch
):
    monkeypatch.setattr("mimc_dist.monitor.live.registry.SILENCE", 5.0)
    folder = tmp_path / "my <i>run"
    command = [*MIMC, "run", CASES / "paper-nonlinear.toml", "--tol=1e-5", "--out", folder]
    local = ["--workers=1", "--dashboard-address=127.0.0.1:0"]
    command += [f"--scheduler={client.scheduler.address}"] if is_standing else local
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            address = next(line for line in run.stderr if line.startswith("Dashboard:")).split()[1]
            tab = Tab(browser)
            tab.page.goto(address)
            tab.page.locator(".status.running").wait_for()
            tab.painted(6)
        finally:
            run.kill()
    tab.page.locator(".status.stopped").wait_for()
    assert tab.page.locator(".resume").text_content() == f"To continue: mimc resume '{folder}'"
    assert not tab.page.get_by_text("Time left").is_visible()
    tab.close()


@contextmanager
def watched(browser, *arguments, cwd, width=1366):
    """The command on a local cluster, and a tab on its page."""
    command = [*MIMC, *arguments, "--seed=1", "--workers=1", "--dashboard-address=127.0.0.1:0"]
    with (cwd / "err").open("w") as err, subprocess.Popen(command, cwd=cwd, stderr=err) as run:
        tab = Tab(browser, width)
        try:
            found = until(lambda: re.search(r"Dashboard: (\S+)\n", (cwd / "err").read_text()))
            tab.page.goto(found[1])
            yield run, tab
        finally:
            run.kill()
            tab.close()


SWEEP = ["sweep", ROOT / "examples" / "anderson.toml", "--vary=sigma=0.1,0.2,0.3", "--out=a sweep"]


def test_a_sweeps_page_follows_the_whole_to_its_end(browser, tmp_path):
    with watched(browser, *SWEEP, "--max-time=4", cwd=tmp_path) as (run, tab):
        series = tab.page.locator(".series")
        series.filter(has_text=re.compile(r"1 running.*left in all")).wait_for()
        assert "Sweep of anderson" in series.text_content()
        tab.page.locator(".so-far td", has_text="±").first.wait_for()
        tab.page.locator("select").wait_for()
        assert tab.errors == []
        assert run.wait(120) == 0
        tab.page.locator("select").wait_for(state="hidden")
        assert "3 of 3 runs done" in series.text_content()
        assert tab.page.locator(".series-status").text_content() == "ended"
        shown = tab.page.locator(".so-far tbody td:nth-child(2)").all_text_contents()
        assert all(cell in repr(md.open_run(tmp_path / "a sweep")) for cell in shown)
        assert len(shown) == 3


def test_a_killed_sweeps_page_gives_the_command_for_the_whole(browser, tmp_path):
    with watched(browser, *SWEEP, "--tol=1e-7", "--max-work=1e14", cwd=tmp_path) as (run, tab):
        tab.page.locator(".series", has_text="3 running").wait_for()
        tab.page.locator(".status.running").wait_for()
        run.kill()
        tab.page.locator(".series-status.stopped").wait_for()
        assert tab.page.locator(".resume").all_text_contents() == [
            "To continue: mimc resume 'a sweep'"
        ]


def test_a_comparisons_page_lists_its_runs(browser, client):
    study = md.compare(case("linear-energy"), [2, 1], reference=1.0, seed=7, client=client)
    tab = Tab(browser)
    tab.page.goto(client.dashboard_link.replace("/status", "/mimc"))
    tab.page.locator(".series", has_text="4 of 4 runs done").wait_for()
    assert "Comparison of linear-energy" in tab.page.locator(".series").text_content()
    labels = tab.page.locator(".so-far tbody td:first-child").all_text_contents()
    assert labels[::-1] == [run["label"] for run in study.runs]
    tab.close()


def test_a_lagging_browser_still_sees_a_normal_end(browser, tmp_path):
    command = ["run", CASES / "paper-nonlinear.toml", "--tol=1e-6", "--max-time=600"]
    with watched(browser, *command, cwd=tmp_path) as (run, tab):
        tab.painted(6)
        tab.page.evaluate(
            "setTimeout(() => { for (const t = Date.now(); Date.now() < t + 6e3;); })"
        )
        run.send_signal(signal.SIGINT)
        with pytest.raises(subprocess.TimeoutExpired):  # It waits for the browser.
            run.wait(4)
        assert run.wait(120) == 130
        tab.page.wait_for_timeout(1000)
        assert tab.page.locator(".status").text_content() == "interrupted"


def test_a_narrow_page_under_a_budget_with_several_quantities(browser, tmp_path):
    command = ["run", ROOT / "examples" / "statistics.toml", "--tol=1e-6", "--max-work=1e9"]
    with watched(browser, *command, cwd=tmp_path, width=960) as (_, tab):
        outlook = tab.page.locator(".outlook").text_content()
        assert re.search(r"measures the budget: \d+% of the work budget.*run out before", outlook)
        assert tab.page.locator(".tile", has_text="times its tolerance").count() == 5
        assert tab.page.locator(".tile", has_text="its tolerance 0.01").count() == 1
        tab.painted(10)
        bar = tab.page.locator(".navbar").bounding_box()
        top = tab.page.locator("h1").evaluate_all("each => each[0].getBoundingClientRect().top")
        assert top >= bar["y"] + bar["height"]
        assert min(tab.widths().values()) > 400


def test_a_hover_resolves_the_error(browser, tmp_path):
    solver = md.Solver(lambda _, random: 1000.123456 + 1e-4 * random.normal(2), vectorised=True)
    result = md.estimate(solver, 1e-5, method="mc", seed=1, workers=0)
    result.plot().save(tmp_path / "plot.html")
    tab = Tab(browser)
    tab.page.goto((tmp_path / "plot.html").as_uri())
    tab.painted(6)
    tab.hover("estimate", 0, result.estimate[0])
    shown = float(tab.page.locator(".bk-tooltip-row-value").last.text_content())
    assert abs(shown - result.estimate[0]) < result.rmse / 10
    tab.close()
