"""Draw every example, and write the page that shows them.

python examples/gallery.py     # rewrites docs/gallery.md and docs/images/gallery/
"""

import re
import shlex
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES, PICTURES = sorted((ROOT / "examples").glob("*.toml")), ROOT / "docs/images/gallery"
#: A picture with a palette of this many colours is a third of the size.
COLOURS = 256

OPENING = """# Gallery

These are the problem files in [examples/](../examples). Each command takes seconds, from the top of
a clone. Where the answer is a single number, the picture shows solutions instead. `make gallery`
redraws this page.
"""


def commands(example: Path) -> list[str]:
    """The run that its first lines give. The last command draws the picture."""
    text, picture = example.read_text(), f"--seed 1 --plot {example.stem}.png"
    (run,) = re.findall(r"mimc run .*", text)
    keys = tomllib.loads(text)
    if keys.get("quantity", {}).get("kind") != "integral" and keys.get("space") != {"lengths": []}:
        return [f"{run} {picture}"]
    return [f"{run} --seed 1", f"mimc paths examples/{example.name} --count 3 {picture}"]


def carry_out(example: Path) -> list[str]:
    """Draw its picture, and return the lines of the summary that say what was found."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "examples").symlink_to(example.parent)
        printed = [
            subprocess.check_output(
                [sys.executable, "-m", "mimc_dist", *shlex.split(line)[1:]], cwd=folder, text=True
            )
            for line in commands(example)
        ]
        with Image.open(Path(folder, f"{example.stem}.png")) as picture:
            picture.convert("RGB").quantize(COLOURS).save(PICTURES / f"{example.stem}.png")
    # Named quantities' values are many, and the picture has them.
    return re.split(r"\n  (?:linear part|method|tolerance|\w+ +mean \()", printed[0])[
        0
    ].splitlines()


def section(example: Path) -> str:
    opening = example.read_text().partition("#     ")[0]
    words = " ".join(line.removeprefix("# ") for line in opening.splitlines())
    return "\n".join(
        [
            f"## [{example.stem}](../examples/{example.name})\n",
            words.replace("*", r"\*") + "\n",
            *("```sh", *commands(example), "```\n"),
            *("```text", *carry_out(example), "```\n"),
            f"![{example.stem}](images/gallery/{example.stem}.png)\n",
        ]
    )


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    page = "\n".join([OPENING, *map(section, EXAMPLES)])
    (ROOT / "docs/gallery.md").write_text(page, encoding="utf-8")
