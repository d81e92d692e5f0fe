"""The manual's commands and Python run as they are printed, and give what it says they give."""

import re
import runpy
import shlex
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest
from support import ROOT

import mimc_dist as md
from mimc_dist.cli.main import invoke, mimc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: These need a queue or a scheduler, so they are only read. Their like are run in tests/execution.
ELSEWHERE = re.compile("--cluster|--scheduler|cluster check")
LAST = ("estimate", "tolerance")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def read_only(words):
    command = mimc
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    command.make_context("mimc", words)


def carry_out(line, capsys):
    words = shlex.split(line, comments=True)[1:]
    if ELSEWHERE.search(line):
        read_only(words)
        return ""
    is_sampling = words[0] in ("run", "resume", "sweep", "rates", "compare")
    assert invoke(words + ["--workers", "0"] * is_sampling) == 0, line
    printed = capsys.readouterr().out
    assert all(Path(word).exists() for word in words if re.search(r"\.(png|csv|nc)$", word))
    file = Path(words[1].partition(":")[0]).read_text("utf-8") if words[0] == "run" else ""
    if answer := re.search(r"[Tt]he answer is (\d+\.?\d*)", file):
        found, tol = (re.findall(rf"^ +{key} +(\S+)", printed, re.M)[-1] for key in LAST)
        assert abs(float(found) - float(answer[1])) < 3 * float(tol)
    return printed


def without_numbers(text):
    """The digits of a result may differ between processors, and so may what it extrapolates."""
    text = re.sub(r"; after extrapolating by [^)]*", "", text)
    return " ".join(re.sub(r"-?\d[\d.,e+-]*", "#", text).split())


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_works_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    for folder in ("examples", "cluster"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(md, "estimate", partial(md.estimate, workers=0))
    names, printed = {}, ""
    for language, text in blocks(page):
        if language == "toml" and (name := re.match(r"# (\S+\.toml)", text)):
            Path(name[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for line in re.findall(r"^cc .*", text, re.M):
                subprocess.run(line.split(), check=True)
            commands = re.findall(r"^mimc .*", text, re.M)
            printed = "".join(carry_out(line, capsys) for line in commands)
        elif language == "text" and ": converged" in text:
            for line in text.replace("  ...\n", "").splitlines():
                assert without_numbers(line) in without_numbers(printed)
        else:
            assert not re.search("^mimc ", text, re.M), "A command must be in an sh block."
    assert all(each.converged for each in names.values() if isinstance(each, md.Result))
    if page.stem == "recipes":
        assert names["fit"].converged
        assert abs(names["nu"] - 0.1) < names["error"] < 0.002


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")([^)" ]+)', page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_gallery_has_every_example():
    gallery, page = runpy.run_path(ROOT / "examples/gallery.py"), ROOT / "docs/gallery.md"
    shown = [text.splitlines() for language, text in blocks(page) if language == "sh"]
    assert shown == [gallery["commands"](example) for example in gallery["EXAMPLES"]]
