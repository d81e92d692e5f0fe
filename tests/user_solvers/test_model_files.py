"""A model file: its keys, its placeholders, and the reading of a program's numbers."""

import re

import pytest

import mimc_dist as md
from mimc_dist.common.errors import CallFailed
from mimc_dist.user_solvers.external.outputs import numbers_in, selected
from mimc_dist.user_solvers.external.templates import Template

XI = {"xi": {"normal": [0, 1]}}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("{8 * 2^mesh}", 64),
        ("--dt={0.1 / 2^time}", "--dt=0.05"),
        ("{10^mesh * 0.007}", 7),
        ("{xi}", [0.1, -2.5]),
        ("--xi={xi}", "--xi=0.1,-2.5"),
        ('{{"n": {mesh}}}', '{"n": 3}'),
        ("{home}/a b", "/{mesh}/a b"),
        ("", ""),
    ],
)
def test_a_placeholder(text, value):
    template = Template.read("command", text, ["mesh", "time"], ["xi", "home"])
    found = template.value((3, 1), {"xi": [0.1, -2.5], "home": "/{mesh}"})
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("text", "after", "numbers"),
    [
        ("1.5\n", None, [1.5]),
        ("[1, -2.5e3;\r\n .5]", None, [1, -2500, 0.5]),
        (" 1.5D-03  0.25-100", None, [1.5e-3, 0.25e-100]),
        ("drag = 1\ndrag = 2 N\nmean drag = 3", "^drag =", [2]),
        ("t = 1 drag = 1\nt = 2 drag = 2\nthe drag is done", "drag", [2]),
        ("drag,lift\r\n1,2\r\n3,4\r\nend 5", "drag,lift", [1, 2, 3, 4]),
        ("step 4: drag=7, lift=8", "drag", [7]),
        ("drag_max 9\ndrag: 1 2 (3 steps)", "drag", [1, 2]),
        ("u = 2 +/- 0.1\nu(0.5) = 3", "u", [2]),
        ("u = [[1 2]\n [3 4]]\n5", "u", [1, 2, 3, 4]),
    ],
)
def test_numbers_are_read(text, after, numbers):
    assert numbers_in(text, "out", after) == numbers


@pytest.mark.parametrize(
    ("text", "after", "message"),
    [
        (" \n", None, "wrote nothing"),
        ("solved in 12 steps\n0.5", None, "'solved' is not a number"),
        ("1.5e", None, "not a number"),
        ("lift 1", "drag", "no 'drag' among them"),
        ("drag = ******", "drag =", "not by plain numbers"),
        ("drag = 1.2.3", "drag =", "not by plain numbers"),
        ("u = 1 2 ****", "u", "not by plain numbers"),
        ("u = [1 ... 9]", "u", "not by plain numbers"),
        ("u = 1.5 E-03", "u", "not by plain numbers"),
        ("u = 1.5 x 10^-3", "u", "not by plain numbers"),
        ("mode 1 = 0.5", "mode", "not by plain numbers"),
        ("y = 1\nfinal y = 2", "y =", "both 'y =' and 'final y =' give numbers"),
        ("y = 1\ny = ***", "y =", "not by plain numbers"),
        ("1,,3", None, "empty field"),
        ("drag = -nan", "drag =", "NaN"),
        ("1 2", None, "none at position 3"),
    ],
)
def test_what_is_not_plainly_a_result_is_refused(text, after, message):
    with pytest.raises(CallFailed, match=message):
        selected(numbers_in(text, "out", after), [3] if text == "1 2" else None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "solve {level} {seed}"}, "No shell splits it"),
        ({"command": ["solve", "{seed}"]}, "no place for level"),
        ({"command": ["solve", "{level}"]}, "nothing in it is random"),
        ({"command": ["solve", "{level}", "{sead}"]}, "'{sead}' is no placeholder"),
        ({"command": ["solve", "{level", "{seed}"]}, "is no placeholder"),
        ({"command": ["./absent", "{level}", "{seed}"]}, "Build it first"),
        ({"inputs": XI}, "no place for the input xi"),
        ({"inputs": {"xi": {}}}, "one law"),
        ({"inputs": {"xi": {"uniform": [1, 0]}}}, "high is below its low"),
        ({"inputs": {"xi": {"normal": [0, 1], "size": 0.5}}}, "whole number"),
        ({"inputs": {"level": {"normal": [0, 1]}}}, "name of two things"),
        ({"inputs": {"seed": {"normal": [0, 1]}}}, "already has a meaning"),
        ({"seconds": 0}, "seconds"),
        ({"timeout": 5}, "time_limit"),
        ({"time_limit": -1}, "Make it positive"),
        ({"cost": "2^mesh"}, "cost"),
        ({"output": {"file": "../out"}}, "outside the scratch folder"),
        ({"output": {"position": 0}}, "position"),
    ],
)
def test_a_bad_key_is_refused_before_any_call(keys, message):
    with pytest.raises(md.InputError, match=re.escape(message)):
        md.Program(**{"command": ["solve", "{level}", "{seed}"], "seconds": 1} | keys)


def test_a_file_is_loaded_without_running_anything(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(f"command = ['touch', '{tmp_path}/ran', '{{level}}', '{{seed}}']\nseconds = 1")
    assert isinstance(md.load(path), md.Program)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(md.InputError, match="no parameters"):
        md.load(path, {"a": 1})
