"""Parameters, fields, derivatives and pointwise noise as people state them, rightly and wrongly."""

import json

import pytest
from support import bits

import mimc_dist as md
from mimc_dist.cli.main import invoke

RANDOM = {"parameters": {"a": {"uniform": [1, 2]}}}
WHITE, SMOOTH = {"variances": 1}, {"variances": "k^-6"}
NO_NOISE_TABLE = {"noise": {}}


def drift(f, **more):
    return {"drift": {"f": f, **more}}


def system(**fields):
    return NO_NOISE_TABLE | {"fields": fields}


REFUSED = {
    "KPZ under white noise": (drift("u_x^2"), "drift.f", "too rough"),
    "the same as a product": (drift("u_x * dx(u)"), "drift.f", "too rough"),
    "the slope's energy": ({"quantity": {"kind": "integral", "phi": "u_x^2"}}, "phi", "too rough"),
    "white Stratonovich": ({"noise": WHITE | {"g": "u", "calculus": "Stratonovich"}}, "finite sum"),
    "a g that jumps": ({"noise": SMOOTH | {"g": "u > 0", "calculus": "stratonovich"}}, "jumps"),
    "white noise in 2D": ({"space": {"lengths": [1, 1]}, "noise": WHITE | {"g": "u"}}, "too rough"),
    "a higher order": (
        drift("-(1 + x) * u_xxxx") | {"noise": SMOOTH},
        "drift.f",
        "as high an order",
    ),
    "the same order": (drift("laplace(u^3)") | {"noise": SMOOTH}, "drift.f", "as high an order"),
    "by a multiplier": (drift("multiplier(w^3, u)") | {"noise": SMOOTH}, "ill-posed"),
    "no diffusion": (drift("u_x") | {"space": {"eigenvalues": 1}, "noise": SMOOTH}, "transport"),
    "a wave": (
        system(u={"f": "v", "eigenvalues": 0}, v={"f": "(1 + x) * u_xx", "eigenvalues": 0}),
        "speed varies",
    ),
    "a field that is no function": (
        system(u=WHITE, v={"f": "u_x", "eigenvalues": 0}),
        "v is no function",
    ),
    "taming a distribution": (drift("u * u_x", taming=True), "Turn taming off"),
    "all negative": ({"space": {"eigenvalues": "-w^2"}}, "space.eigenvalues", "finitely many"),
    "negative far out": ({"space": {"eigenvalues": "w^2 - 1e-9 * w^4"}}, "finitely many"),
    "dy on a line": (drift("dy(u)"), "1 dimension", "space.y"),
    "u_y on a line": (drift("u_y"), "1 dimension"),
    "a derivative in g": (
        {"noise": SMOOTH | {"g": "u_x"}},
        "noise.g",
        "only in a drift and in phi",
    ),
    "a derivative of a jump": (drift("dx((x > 0.5) * u)"), "jumps"),
    "too deep": (drift("dx(dx(dx(u_xx)))"), "more than 4 deep"),
    "a multiplier in u": (drift("multiplier(u, u)"), "formula in w"),
    "a multiplier with a pole": (drift("multiplier(1 / (w - pi), u)"), "not finite at w = 3.14"),
    "time in variances": ({"noise": {"variances": "t"}}, "Only the equation"),
    "dW in g": ({"noise": WHITE | {"g": "u * dW"}}, "no dW"),
    "two kinds of noise": (
        {"noise": WHITE | {"g": "u", "multiplicative": [{"coefficient": 1}]}},
        "Keep one",
    ),
    "u_tt": (drift("u_tt"), "two lines"),
    "a delay": (drift("-u(t - 1)"), "delays"),
    "complex": (drift("1j * u"), "Only an `equation`"),
    "i": (drift("i * u"), "as 1j"),
    "wall values": ({"space": {"boundary": [0, 1]}}, "u = 1 at x = 0"),
    "an unknown parameter": (drift("sigm * u") | {"parameters": {"sigma": 1}}, "mean 'sigma'"),
    **{
        f"a parameter named {name}": ({"parameters": {name: 1}}, "another name")
        for name in ("u", "x", "t", "k", "w", "mu", "lambda", "pi", "e", "sin", "dx", "u_x", "if")
    },
    "a parameter named as a field": (system(v={}) | {"parameters": {"v": 1}}, "another name"),
    "a field named x": (system(x={}), "fields.x", "another name"),
    "a name with a sign": (system(**{"=1+1": {}}), "cannot be a name"),
    "a Greek name": ({"parameters": {"\u03bd": 1}}, "Spell Greek"),
    "random eigenvalues": (RANDOM | {"space": {"eigenvalues": "a * w^2"}}, "a is random"),
    "random variances": (RANDOM | {"noise": {"variances": "a"}}, "a is random"),
    "a random time": (RANDOM | {"final_time": "a"}, "final_time", "a is random"),
    "a random multiplier": (RANDOM | drift("multiplier(a, u)"), "fixed parameters"),
    "an unknown law": ({"parameters": {"a": {"unifrom": [0, 1]}}}, "mean 'uniform'"),
    "a law upside down": ({"parameters": {"a": {"uniform": [1, 0]}}}, "high is below low"),
    "a negative std": ({"parameters": {"a": {"normal": [1, -1]}}}, "std is negative"),
    "one number for a law": ({"parameters": {"a": {"normal": 1}}}, "two numbers"),
    "too many parameters": ({"parameters": {f"a{j}": j for j in range(65)}}, "more than 64"),
    "too many fields": (system(**{f"a{j}": {} for j in range(9)}), "at most 8"),
    "a drift beside fields": (system(u={}) | drift("u"), "drift.f", "would ignore"),
    "noise beside fields": ({"fields": {"u": {}}}, "noise.variances", "would ignore"),
    "a misspelt key of a field": (system(v={"varainces": 1}), "fields.v.", "mean 'variances'"),
    "u in a system without it": (system(a={"f": "u"}), "fields.a.f", "unknown name 'u'"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_mistake_is_refused_with_its_cause(name):
    keys, *words = REFUSED[name]
    with pytest.raises(md.InputError) as refusal:
        md.Problem(**{"final_time": 1, "noise": WHITE} | keys)
    assert all(word in str(refusal.value) for word in words), refusal.value


@pytest.mark.parametrize(
    "keys",
    [
        drift("-u * u_x"),
        drift("dx(u^2 / 2)") | {"noise": {"variances": "k^0.5"}},
        drift("u_x^2") | {"noise": SMOOTH},
        drift("dx(abs(u))"),
        system(u={"f": "-dx(u * c_x)", "variances": "k^-4"}, c={"f": "u - c"}),
    ],
    ids=["Burgers", "a rough flux", "KPZ", "a kink", "chemotaxis"],
)
def test_what_has_a_solution_is_not_refused(keys):
    problem = md.Problem(**{"final_time": 0.1, "noise": WHITE} | keys)
    assert md.sample_paths(problem, seed=1).coefficients.any()


def test_the_papers_schedules_refuse_the_wider_equations():
    problem = md.Problem(final_time=1, noise=WHITE | {"g": "u"})
    with pytest.raises(md.InputError, match="theorems do not cover"):
        md.estimate(problem, 0.1, schedule="a-priori", kappa=1, nu=2, workers=0)


FILE = """
final_time = "T"
[parameters]
T = 0.5
rate = "2 * T"
spare = 3
a = { normal = [1, "rate / 10"] }
[drift]
f = "a * rate"
[noise]
variances = 1
[quantity]
kind = "points"
at = ["T"]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "p.toml").write_text(FILE)
    return tmp_path / "p.toml"


def run(file, *words):
    options = ["--tol=0.01", "--seed=1", "--workers=0", "--json", "--out", str(file.parent / "run")]
    return invoke(["run", str(file), *options, *words])


def test_a_set_parameter_reaches_all_that_rests_on_it_and_is_kept(file, capsys):
    assert run(file, "--set", "T = 1/4") == 0
    result = json.loads(capsys.readouterr().out)
    assert result["problem"]["parameters"]["rate"] == 0.5
    by_hand = file.with_name("by-hand.toml")
    by_hand.write_text(FILE.replace("T = 0.5", "T = 0.25"))
    for problem in (md.load(by_hand), md.load(file).replace(parameters={"T": 0.25})):
        assert bits(md.estimate(problem, 0.01, seed=1, workers=0)) == bits(result)
    folder = file.parent / "run"
    assert md.resume(folder, tol=0.005, workers=0).to_dict()["problem"] == result["problem"]
    assert "T=0.25" in md.report(folder).read_text()
    (folder / "problem.toml").write_text(FILE.replace("spare = 3", "spare = 4"))
    with pytest.raises(md.InputError, match="has been edited"):
        md.resume(folder, tol=0.004, workers=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["rat=1"], "mean 'rate'"),
        (["spare=1"], "no formula uses it"),
        (["T"], "NAME=VALUE"),
        (["T=0,5"], "decimal comma"),
        (["T=0"], "final_time"),
        (["T=0.1", "T=0.2"], "twice"),
    ],
)
def test_a_mistaken_set_gets_status_2(file, capsys, given, message):
    assert run(file, *(f"--set={each}" for each in given)) == 2
    assert message in capsys.readouterr().err
    assert not (file.parent / "run").exists()


def test_a_system_gives_the_same_bits_on_workers_and_after_a_stop(client, tmp_path):
    fields = {
        "u": {"f": "a * v - u * u_x", "g": "cos(t * u)", **SMOOTH},
        "v": {"f": "u", "initial": "a * x"},
    }
    problem = md.Problem(final_time=0.3, fields=fields, **RANDOM)
    here = md.estimate(problem, 3e-3, seed=1, workers=0, out=tmp_path)
    assert bits(md.estimate(problem, 3e-3, seed=1, client=client)) == bits(here)
    (tmp_path / "result.json").unlink()
    assert bits(md.resume(tmp_path, workers=0)) == bits(here)
