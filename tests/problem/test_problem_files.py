"""Problem files as people save them, and every kind of mistake in one."""

import codecs
import os

import pytest
from support import posix_only

import mimc_dist as md
from mimc_dist.cli.main import invoke

CLEAN = """# Caf\u00e9 \u2013 a comment
final_time = 1.0
[space]
basis = "fourier"
lengths = [2.0]
eigenvalues = "k^(4/3)"
[drift]
f = "sin(u) - u"
[noise]
variances = "1 / (1 + lambda)"
[initial]
mean = -0.0
"""


def drawn(path, data):
    path.write_bytes(data)
    return md.sample_paths(md.load(path), steps=2, modes=4, seed=1).coefficients.tolist()


def typed(old, new, encoding="utf-8"):
    assert old in CLEAN
    return CLEAN.replace(old, new).encode(encoding)


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": typed("\n", "\r\n", "utf-16"),
    "UTF-16, big end first": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16, unmarked": CLEAN.encode("utf-16-le"),
    "Windows": typed("\n", "\r\n", "cp1252"),
    "Cyrillic comment": typed("Caf\u00e9", "\u0428\u0443\u043c", "cp1251"),
    "dash in a code page": typed("- u", "\u2013 u", "cp1252"),
    "old Mac line ends": typed("\n", "\r"),
    "no-break spaces": typed(" ", "\u00a0"),
    "capital": typed('"fourier"', '" Fourier"'),
    "integer": typed("1.0", "1"),
    "quoted fraction": typed("[2.0]", '["4/2"]'),
    "lone length": typed("[2.0]", "2"),
    "NumPy": typed("sin(u)", "np.sin(u)"),
    "minus sign": typed("-", "\u2212"),
    "Greek": typed("lambda", "\u03bb"),
    "several lines": typed('"sin(u) - u"', "'''sin(u)\n - u''' # it's \"long\""),
}


@pytest.mark.parametrize("how", SAVED)
def test_gives_the_same_solution_as_a_clean_file(how, tmp_path):
    assert drawn(tmp_path / "a.toml", SAVED[how]) == drawn(tmp_path / "b.toml", CLEAN.encode())


def plus(text):
    return (CLEAN + text).encode()


TERM = "[[noise.multiplicative]]\ncoefficient = 1\n"
POINTS = "[quantity]\nkind = 'points'\nat = "
WHITE_2D = b"final_time = 1\nspace.lengths = [1, 1]\nnoise.variances = 1\n"
MISTAKES = {
    "misspelt key": (typed("variances", "varainces"), "noise.varainces", "mean 'variances'"),
    "misspelt table": (typed("[drift]", "[drfit]"), "drfit", "mean 'drift'"),
    "misplaced key": (plus("taming = true"), "initial.taming", "under [drift]"),
    "misspelt word": (typed("fourier", "furier"), "space.basis", "mean 'fourier'"),
    "misspelt name": (typed("lambda", "lamda"), "noise.variances", "mean 'lambda'"),
    "missing key": (typed("final_time = 1.0", ""), "final_time", "missing"),
    "repeated key": (plus("mean = 1"), "line 13", "twice"),
    "decimal comma": (typed("1.0", "0,2"), "line 2", "decimal comma"),
    "quoted decimal comma": (typed("1.0", '"0,2"'), "final_time", "decimal comma"),
    "decimal comma in a list": (typed("2.0", "0,5"), "space.lengths", "decimal comma"),
    "decimal comma in a point": (plus(POINTS + "[[0,5]]"), "quantity.at", "decimal comma"),
    "no operator": (typed("- u", "- 2u"), "drift.f", "2*u"),
    "curly quotes": (typed('"fourier"', "\u201cfourier\u201d"), "line 4", "curly quotes"),
    "no quotes": (typed('"k^(4/3)"', "k^(4/3)"), "line 6", "straight quotes"),
    "unknown code page": (typed("lambda", "\u03bb").replace(b"\xce\xbb", b"\xeb"), "10", "UTF-8"),
    "negative time": (typed("1.0", "-1"), "final_time", "greater than 0"),
    "negative variance": (typed("1 / (1", "-1 / (1"), "noise.variances", "negative"),
    "negative eigenvalue": (typed("k^(4/3)", "k - 3"), "noise.variances", "lambda = -2"),
    "infinite variance": (typed("1 / (1 + lambda)", "w^-2"), "noise.variances", "finite"),
    "infinite time": (typed("1.0", "inf"), "final_time", "finite"),
    "not a number": (typed("-0.0", "nan"), "initial.mean", "finite"),
    "undefined start": (plus('function = "log(x - 1)"'), "initial.function", "finite"),
    "undefined drift": (typed("- u", "/ 0"), "drift.f", "finite"),
    "list of coefficients": (typed("-0.0", "[1, 2]"), "initial.mean", "k == 1"),
    "white noise in 2D": (WHITE_2D, "noise.variances", "too rough"),
    "four dimensions": (typed("2.0", "1, 1, 1, 1"), "space.lengths", "at most 3"),
    "y on a line": (typed("- u", "- y"), "drift.f", "second entry in space.lengths"),
    "point outside": (plus(POINTS + "[[2.5]]"), "quantity.at", "outside the box"),
    "ignored key": (plus("[quantity]\nmodes = 3"), "quantity.modes", 'kind = "spectrum"'),
    "fractional shift": (plus(TERM + "shift = 1.5"), "shift", "whole number"),
    "noise in u": (typed("1 / (1 + lambda)", "u^2"), "noise.variances", "write g ="),
    "response in x": (plus(TERM + "response = 'sin(u(x))'"), "response", "write g ="),
    "noise.sigma": (typed("[initial]", "sigma = 'u'\n[initial]"), "noise", "write g ="),
    "dW in the drift": (typed("- u", "- u dW"), "drift.f", "write g ="),
    "tower": (typed("- u", "- 9^9^9^9"), "drift.f", "too large"),
    "too many modes": (plus("[hierarchy]\nmodes = 1e9"), "hierarchy.modes", "131072"),
    "huge file": (plus("#" * 2**18), "256 KiB", "right file"),
    "deep list": (plus("std = " + "[" * 50_000), "nested", "Simplify"),
    "deep key": (plus("a." * 100_000 + "a = 1"), "line 13", "Shorten"),
    "unclosed strings": (plus("std = " + '"\\' * 100_000), "line 13", "not valid TOML"),
    "long number": (plus("std = " + "9" * 100_000), "line 13", "not valid TOML"),
    "binary": (b"\x89PNG\0\0\0", "not a text file", "UTF-8"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_gets_status_2_and_one_message(mistake, tmp_path, capsys):
    data, *expected = MISTAKES[mistake]
    (path := tmp_path / "p.toml").write_bytes(data)
    arguments = ["run", str(path), "--tol", "1", "--workers", "0", "--out", str(tmp_path / "out")]
    assert invoke(arguments) == 2
    printed, message = capsys.readouterr()
    assert (printed, message.count("\n")) == ("", 1)
    assert all(part in message for part in (str(path), *expected)), message
    assert not (tmp_path / "out").exists()


@posix_only
def test_a_file_may_be_a_pipe(tmp_path):
    (tmp_path / "problem.toml").write_text(CLEAN, encoding="utf-8")
    reading, writing = os.pipe()
    with open(reading, "rb"):
        with open(writing, "wb") as pipe:
            pipe.write(CLEAN.encode())
        assert repr(md.load(f"/dev/fd/{reading}")) == repr(md.load(tmp_path / "problem.toml"))
