"""A newcomer's first guesses: each is accepted, or gets advice that works when it is followed."""

import re

import pytest

import mimc_dist as md
from mimc_dist.problem.problem import problem_estimand

BASE = {"final_time": 1, "noise": {"variances": "k^-2"}}


def refusal(**keys):
    with pytest.raises(md.InputError) as error:
        md.Problem(**BASE | keys)
    return str(error.value)


def refusal_of(tmp_path, text):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(md.InputError) as error:
        md.load(tmp_path / "p.toml")
    return str(error.value)


def notes_of(**keys):
    """A hint about typing casts no doubt on the estimate."""
    result = md.estimate(md.Problem(**BASE | keys), 0.2, seed=1, workers=0)
    assert result.converged
    assert "doubt" not in repr(result)
    assert all(f"note: {note}" in repr(result) for note in result.to_dict()["notes"])
    return result.to_dict()["notes"]


@pytest.mark.parametrize(
    ("table", "key", "text"),
    [("drift", "f", "x - x^3"), ("quantity", "phi", "x^2"), ("noise", "g", "sin(x)")],
)
def test_x_for_the_solution_runs_with_a_note_that_can_be_silenced(table, key, text):
    rest = BASE.get(table, {}) | ({"kind": "integral"} if table == "quantity" else {})
    (note,) = notes_of(**{table: rest | {key: text}})
    assert f"{table}.{key}" in note
    assert "x is the position, and u the solution" in note
    assert not notes_of(**{table: rest | {key: f"{text} + 0*u"}})


@pytest.mark.parametrize("f", ["x * u", "x - u_x", "sin(pi * x)", "x * cos(t)", "1"])
def test_what_is_plainly_about_position_gets_no_note(f):
    assert not notes_of(drift={"f": f})


def test_a_backslash_before_nu_is_not_read_as_u_in_silence():
    (note,) = notes_of(drift={"f": "-\nu * u^2"})
    assert "LaTeX" in note
    assert not notes_of(drift={"f": "\nu -\n  u^3\n"})


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("[0, 1]", "Write x = [0, 1] in its place"),
        ("[0,1]", "Write x = [0, 1]"),
        ("[-1, 1]", "Write x = [-1, 1]"),
        ('[0, "2*pi"]', "Write x = [0, '2*pi']"),
        ("[[0, 2], [1, 4]]", "Write x = [0, 2], and y = [1, 4]"),
    ],
)
def test_an_interval_is_sent_to_the_key_that_takes_one(tmp_path, typed, advice):
    message = refusal_of(tmp_path, f"final_time = 1\nnoise.variances = 0\nspace.lengths = {typed}")
    assert advice in message
    assert "0.1" not in message.partition("p.toml")[2]


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"T": 1}, "Write final_time at the top"),
        ({"u0": "x"}, "Write function under [initial]"),
        ({"initial": {"U0": "x"}}, "Write function"),
        ({"boundary": "periodic"}, 'Write space.basis = "periodic"'),
        ({"space": {"bc": 0}}, "Write boundary at the top"),
        ({"space": {"modes": 8}}, "under [quantity] or under [hierarchy]"),
        ({"noise": {"covariance": "k^-2"}}, "variances are one in k and w"),
        ({"noise": {"variances": "White"}}, "variances = 1"),
        ({"noise": {}, "fields": {"v": {"u0": "x"}}}, "Write initial: "),
        ({"noise": {"variances": "scalar"}}, "scalar = true"),
        ({"drift": {"f": ["v", "-u"]}}, "[fields.u] and [fields.v]"),
        ({"drift": {"f": "1 - V"}}, "The solution is u"),
        ({"v": {"f": "u"}}, "[fields.u] and [fields.v]"),
        ({"fields": ["u", "v"]}, "Write [fields.NAME] for each, with its keys below it: eigen"),
        ({"noise": {}, "fields": {"v": {"drift": {"f": 1}}}}, "directly under [fields.v]"),
        ({"drift": "u - u^3"}, "Write [drift] with its keys below it: f, taming"),
        ({"drift": {"f": "u * du/dx"}}, "u_x"),
        ({"space": {"eigenvalues": "-laplace(u)"}}, '"c * w^2"'),
        ({"space": {"eigenvalues": "1j*w^2"}}, "Only an `equation`"),
        ({"space": {"eigenvalues": "i*w^2"}}, "needs an `equation`"),
    ],
    ids=lambda each: re.sub(r"\W+", " ", str(each))[:30],
)
def test_a_guess_gets_one_line_that_names_the_right_key(keys, advice):
    message = refusal(**keys)
    assert advice in message
    assert "\n" not in message


@pytest.mark.parametrize(
    ("word", "basis"), [("Dirichlet", "sine"), (" neumann", "cosine"), ("PERIODIC", "fourier")]
)
def test_a_basis_may_be_named_by_its_walls(word, basis):
    typed, clean = (md.Problem(**BASE, space={"basis": each}) for each in (word, basis))
    assert problem_estimand(typed).label() == problem_estimand(clean).label()


def test_all_of_a_files_mistakes_are_listed_and_no_others(tmp_path):
    message = refusal_of(
        tmp_path,
        """
        T = 1
        parameters = { a = "1/0" }
        space = { length = [1, 2], basis = "chebyshev" }
        drift = { f = "a * sin u" }
        noise = { covariance = "k^-2" }
        initial = { function = "y * [1 - x]" }
        """,
    )
    first, *lines = message.splitlines()
    assert first.endswith("it has 7 mistakes.")
    assert {re.match(r"  ([\w.]+)", line)[1] for line in lines} == {
        *("T", "parameters.a", "space.length", "space.basis"),
        *("drift.f", "noise.covariance", "initial.function"),
    }


def test_every_missing_key_is_listed(tmp_path):
    _, *lines = refusal_of(tmp_path, "").splitlines()
    assert [line.split()[0] for line in lines] == ["final_time:", "noise.variances:"]


def test_latex_that_is_not_valid_toml_is_named(tmp_path):
    assert "LaTeX" in refusal_of(tmp_path, r'drift.f = "\sin(u)"')


@pytest.mark.parametrize(
    "psi", [lambda c: c[:, 7], lambda c: c[:, :8] @ range(8), lambda c: c[:, :8]]
)
def test_a_psi_that_reads_too_many_modes_is_told_the_remedy(psi):
    keys = BASE | {"quantity": {"kind": "coefficients", "psi": psi}}
    with pytest.raises(md.MimcError, match=r"hierarchy\.modes"):
        md.estimate(md.Problem(**keys), 0.1, seed=1, workers=0)
    assert md.estimate(md.Problem(**keys, hierarchy={"modes": 8}), 0.1, seed=1, workers=0).converged
