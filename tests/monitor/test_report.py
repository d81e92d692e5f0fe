"""Reports and notebook figures: what they say, and that they draw offline in real Chromium."""

import html
import json
import re
import shlex
import shutil
import signal

import numpy as np
import pytest
from browsing import HOSTILE, Tab, chromium
from support import CASES, bits, case

import mimc_dist as md
from mimc_dist.cli.main import invoke

HERE = {"workers": 0, "seed": 1}


def box(*lengths, start):
    space, noise = {"lengths": list(lengths)}, {"variances": "1 / lambda^2"}
    return md.Problem(final_time=0.01, space=space, noise=noise, initial={"function": start})


def halving(index, random):
    """Along direction j, the differences' means fall as 2^(-(j + 1) level)."""
    bias = np.prod([1 + 2.0 ** (-(j + 1) * level) / 4 for j, level in enumerate(index)])
    return bias * (1 + random.normal(3) / 100)


def interrupted(out):
    signals = [signal.SIGINT]  # A second one would insist, and end the run with nothing saved.

    def solve(index, random):
        if index[0] > 5 and signals:
            signal.raise_signal(signals.pop())
        return 2.0 ** -index[0] * (1 + random.normal() / 100)

    with pytest.raises(md.Interrupted):
        md.estimate(md.Solver(solve, vectorised=True), 1e-4, out=out, **HERE)


def field(tol, **options):
    return lambda out: md.estimate(case("paper-nonlinear"), tol, out=out, **options, **HERE)


def run_of(subject, tol):
    return lambda out: md.estimate(subject(), tol, out=out, **HERE)


POINTS = {"kind": "points", "at": [[0.2], [0.5]]}
HEAT = md.Problem(
    final_time=0.5,
    parameters={"a": 3, "b": 1},
    drift={"f": "a * u + b"},
    noise={"variances": "k^-1"},
    initial={"function": "sin(3 * pi * x)"},
)
TIMES, LAW = [0.01, 0.03, 0.1, 0.2, 0.5], {"statistic": "cdf", "levels": [-1, -0.5, 0, 0.5, 1]}
QUANTITIES = {
    HOSTILE[-64:]: POINTS | {"time": TIMES},
    "space and time": {"time": np.linspace(0, 0.5, 21)},
    "law": POINTS | LAW,
    "laws": LAW,
    "power": {"kind": "spectrum", "modes": 20, "time": TIMES[-2:]},
    "spread": {"statistic": "variance"},
    "hot": POINTS | {"phi": "u > 0.5"},
    "energy": {"kind": "integral", "phi": "u^2"},
}
QUESTIONS = {
    "memory": {"kind": "points", "at": [0.5], "time": [0.1, 0.2, 0.3], "statistic": "covariance"},
    "high": POINTS | {"statistic": "quantile", "levels": [0.1, 0.5, 0.9]},
    "slope": {"derivative": "b"},
    "passage": {"kind": "value", "phi": "integral(u) > 0.4", "time": "first"},
}
RATIO = {"rate": {"formula": "1 / passage", "tol": 0.2}}
SWEPT, VARY = (
    {key: QUANTITIES[key] for key in ("energy", "hot", "spread")},
    {"a": [0, 3, 6], "b": [0, 2]},
)
#: How to make each kind of folder, and the figures in its report.
KINDS = {
    "field": (field(0.02), 6),
    "mlmc": (field(0.03, method="mlmc", control_variate=False), 6),
    "mc": (field(0.05, method="mc"), 6),
    "a-priori": (field(0.3, schedule="a-priori", weak_rates=[1, 1.3]), 6),
    "points": (run_of(lambda: case("paper-nonlinear").replace(quantity=POINTS), 0.03), 6),
    "2d": (run_of(lambda: box(2.0, 1.0, start="sin(pi*x) * sin(pi*y)"), 0.01), 6),
    "3d": (run_of(lambda: box(1.0, 1.0, 1.0, start="sin(pi*x)*sin(pi*y)*sin(pi*z)"), 0.01), 6),
    "constant": (run_of(lambda: md.Solver(lambda index, random: 0.0, 2), 0.01), 6),
    "four directions": (run_of(lambda: md.Solver(halving, 4, vectorised=True), 0.2), 6),
    "quantities": (run_of(lambda: HEAT.replace(quantities=QUANTITIES), 0.05), 13),
    "questions": (run_of(lambda: HEAT.replace(quantities=QUESTIONS, derived=RATIO), 0.05), 9),
    "budget": (lambda out: md.estimate(case("paper-nonlinear"), max_work=3e6, out=out, **HERE), 6),
    "sweep": (lambda out: md.sweep(HEAT.replace(quantities=SWEPT), VARY, 0.03, out=out, **HERE), 3),
    "interrupted": (interrupted, 6),
    "rates": (lambda out: md.rates(case("paper-nonlinear"), (3, 3), 32, out=out, **HERE), 5),
    "rates of a solver": (
        lambda out: md.rates(md.Solver(halving, 3, vectorised=True), (2, 2, 1), 8, out=out, **HERE),
        5,
    ),
    "comparison": (
        lambda out: md.compare(case("paper-nonlinear"), [0.1, 0.05], out=out, **HERE),
        3,
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("reports")

    def made(kind):
        if not (root / kind).exists():
            KINDS[kind][0](root / kind)
        return root / kind

    return made


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def tab(browser):
    opened = Tab(browser)
    yield opened
    opened.close()


def stored(path):
    return json.loads((path / "result.json").read_text())


def call_in(path):
    return html.unescape(re.search('<pre id="call">(.*?)</pre>', path.read_text(), re.S)[1])


def drawn(figure, column):
    """The columns of this name that the figure draws, as lists."""
    sources = dict.fromkeys(renderer.data_source for renderer in figure.renderers)
    return [list(source.data[column]) for source in sources if column in source.data]


@pytest.mark.browser
@pytest.mark.parametrize("kind", KINDS)
def test_a_report_draws_and_asks_for_nothing(kind, folder, tab):
    address = md.report(folder(kind)).as_uri()
    tab.page.goto(address)
    colours = tab.painted(KINDS[kind][1])
    # An empty frame has fewer than ten colours, and a log axis cannot show zeros.
    empty = {"constant": {"variances", "means"}, "2d": {"variances"}, "3d": {"variances"}}
    assert {name for name, count in colours.items() if count < 10} <= empty.get(kind, set())
    assert tab.errors == []
    assert [url for url in tab.requests if not url.startswith("data:")] == [address]


@pytest.mark.browser
def test_each_quantity_is_drawn_in_its_own_way_under_its_own_name(folder, tab):
    found, name = stored(folder("quantities"))["quantities"], HOSTILE[-64:]
    tab.page.goto(md.report(folder("quantities")).as_uri())
    tab.painted(13)
    assert tab.column("estimate of law", "y") == found["law"]["estimate"][0]
    assert tab.column("estimate of law", "high") == found["law"]["interval"][1][0]
    assert tab.column("estimate of power", "y") == found["power"]["estimate"][0]
    assert tab.column(f"estimate of {name}", "x") == TIMES
    assert tab.page.locator(".tile .aside").first.text_content() == name
    assert (tab.errors, tab.page.evaluate("window.ran")) == ([], None)


@pytest.mark.browser
def test_quantiles_matrices_and_derived_numbers_are_drawn(folder, tab):
    found = stored(folder("questions"))["quantities"]
    tab.page.goto(md.report(folder("questions")).as_uri())
    assert "estimate of memory" in tab.painted(KINDS["questions"][1])
    assert tab.column("estimate of high", "x") == [0.2, 0.5]
    assert tab.column("estimate of high", "y") == [row[0] for row in found["high"]["estimate"]]
    assert tab.column("estimates", "y") == [found[key]["estimate"] for key in ("passage", "rate")]
    assert tab.column("estimates", "high")[1] == found["rate"]["interval"][1]
    assert "never passed" in tab.page.locator(".tile", has_text="passage").first.text_content()


@pytest.mark.browser
def test_a_report_holds_the_runs_own_numbers_and_shows_them_on_hover(folder, tab):
    result = stored(folder("field"))
    tab.page.goto(md.report(folder("field")).as_uri())
    tab.painted(6)
    assert tab.column("estimate", "y") == result["picture"]["values"]
    samples = tab.page.locator(".indices td:nth-child(4)").all_text_contents()
    rows = result["indices"] + result["probes"] + result["audits"]
    assert samples == [f"{row['samples']:,}" for row in rows]
    budget = tab.page.locator("#budget td:nth-child(2)").all_text_contents()
    assert budget == [f"{result[key]:.2e}" for key in ("bias", "std_error", "rmse")]
    tab.page.locator(".figures > div").first.hover()
    tab.page.locator(".bk-tooltip-row-label", has_text="estimate").first.wait_for()


@pytest.mark.browser
def test_the_users_text_stays_text_in_a_report(tmp_path, tab):
    comment = f"# </pre></script>{HOSTILE}\n"
    problem = tmp_path / f"{HOSTILE}.toml"
    problem.write_text(comment + (CASES / "linear-energy.toml").read_text())
    out = tmp_path / HOSTILE
    md.estimate(md.load(problem), 2.0, out=out, **HERE)
    # Whatever the formula parser lets through, the report must not depend on it.
    result = stored(out) | {"warnings": [comment]}
    result["problem"]["drift"]["f"] = comment
    (out / "result.json").write_text(json.dumps(result))
    header = json.loads((out / "run.json").read_text()) | {"problem": result["problem"]}
    (out / "run.json").write_text(json.dumps(header))
    tab.page.goto(md.report(out).as_uri())
    tab.painted(6)
    assert tab.page.title() == tab.page.locator("h1").text_content() == HOSTILE
    assert tab.page.locator("#problem-file").text_content() == problem.read_text()
    cells = tab.page.locator(".facts td").all_text_contents()
    assert {str(out), comment} <= set(cells)
    assert comment in tab.page.locator(".warning").text_content()
    assert (tab.errors, tab.page.evaluate("window.ran")) == ([], None)


@pytest.mark.browser
def test_a_notebook_shows_a_result_and_its_plot_offline(tab):
    def solve(index, random):
        return halving(index, random)[:, 0]

    solve.__name__ = f'"></iframe></script>{HOSTILE}'
    result = md.estimate(md.Solver(solve, vectorised=True), 0.01, **HERE)
    tab.page.set_content(result._repr_html_() + result.plot()._repr_html_())
    assert min(tab.painted(6, tab.page.frames[1]).values()) > 20
    assert tab.page.locator(".mimc > b").text_content() == solve.__name__
    assert f"{result.rmse:.2e}" in tab.page.locator(".facts").text_content()
    assert [frame.evaluate("window.ran") for frame in tab.page.frames] == [None, None]
    assert tab.errors == [url for url in tab.requests if not url.startswith("data:")] == []


@pytest.mark.long
@pytest.mark.parametrize("kind", ["field", "mlmc", "a-priori", "rates", "comparison"])
def test_the_command_in_a_report_repeats_it(kind, folder, capsys, monkeypatch, tmp_path):
    words = shlex.split(call_in(md.report(folder(kind))))
    monkeypatch.chdir(folder(kind))
    assert invoke([*words[1:], "--workers", "0", "--json", "--out", str(tmp_path / "again")]) == 0
    again, first = json.loads(capsys.readouterr().out), stored(folder(kind))
    if kind == "comparison":
        assert [run["error"] for run in again["runs"]] == [run["error"] for run in first["runs"]]
    else:
        assert again["indices"] == first["indices"]


def test_a_comparisons_command_keeps_its_reference_and_its_plain_differences(tmp_path):
    options = {"methods": ["mimc"], "reference": -1.5, "control_variate": False}
    md.compare(case("linear-energy"), [2.0], out=tmp_path, **options, **HERE)
    assert call_in(md.report(tmp_path)).endswith("--no-control-variate --reference -1.5")


def test_a_problem_made_in_python_is_repeated_in_python(folder):
    names = {}
    exec(call_in(md.report(folder("points"))).removesuffix(")") + ", workers=0)", names)
    assert bits(names["result"]) == bits(stored(folder("points")))


def test_an_image_has_x_across_and_y_up(folder):
    figure = md.open_run(folder("2d")).plot().figures["estimate"]
    x, y = np.meshgrid(np.linspace(0, 2, 65), np.linspace(0, 1, 65))
    exact = np.exp(-2 * np.pi**2 * 0.01) * np.sin(np.pi * x) * np.sin(np.pi * y)
    assert drawn(figure, "image")[0][0] == pytest.approx(exact, abs=0.02)


def test_the_dashed_lines_fall_at_the_rates_that_the_legend_gives():
    study = md.rates(md.Solver(halving, 2, vectorised=True), (5, 5), 64, **HERE)
    figure = study.plot().figures["means"]
    for rate, item in zip((1, 2), figure.legend[0].items, strict=False):
        line = item.renderers[0].data_source.data
        slope = np.diff(np.log2(line["value"])) / np.diff(line["level"])
        assert float(item.label.value.split()[-3]) == pytest.approx(-slope[0], abs=0.005)
        assert -slope[0] == pytest.approx(rate, abs=0.05)
    assert "weak, along direction 2" in study._repr_html_()


def test_no_rate_is_shown_for_differences_that_are_all_zero(folder):
    figures = md.open_run(folder("constant")).plot().figures
    for name in ("means", "variances"):
        assert figures[name].title.text.endswith("all are zero")
        assert not any("rate" in item.label.value for item in figures[name].legend[0].items)


def test_a_plot_can_be_saved(folder, tmp_path):
    plot = md.open_run(folder("field")).plot()
    plot.figures["estimate"].title.text = "My own title"
    plot.save(tmp_path / "figures.html")
    assert "My own title" in (tmp_path / "figures.html").read_text()
    with pytest.raises(md.StorageError, match="Check the path"):
        plot.save(tmp_path / "missing" / "figures.html")


def test_a_run_that_saved_nothing_but_its_settings_has_a_report(folder, tmp_path, capsys):
    killed = shutil.copytree(folder("field"), tmp_path / "killed")
    (killed / "result.json").unlink()
    assert invoke(["report", str(killed)]) == 0
    assert str(killed / "report.html") in capsys.readouterr().out
    text = (killed / "report.html").read_text()
    assert "none yet" in text
    assert '"status stopped"' in text
    assert call_in(killed / "report.html") == "mimc run problem.toml --tol 0.02 --seed 1"


@pytest.mark.parametrize("damage", ["{", "[]", "{}", '{"name": 3}'])
@pytest.mark.parametrize("kind", ["field", "rates"])
def test_a_damaged_result_is_named(kind, damage, folder, tmp_path, capsys):
    copy = shutil.copytree(folder(kind), tmp_path / "copy")
    (copy / "result.json").write_text(damage)
    assert invoke(["report", str(copy)]) == 2
    assert "result.json is damaged" in capsys.readouterr().err


def test_another_folder_is_refused(tmp_path, capsys):
    assert invoke(["report", str(tmp_path)]) == 2
    assert "is not a run folder" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
