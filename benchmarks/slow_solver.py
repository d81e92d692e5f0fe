"""A program that sleeps 2 s on its coarsest level: the calls that it takes, and how busy it keeps
16 local workers."""

import tempfile
import time
from pathlib import Path

import mimc_dist as md

WORKERS, SECONDS = 16, 2
#: Its result has the standard deviation 0.1, and tends to the mean 1. It logs the time it sleeps.
SCRIPT = """
echo "$2" >> "$1"
sleep "$2"
awk -v h="$3" -v a="$4" -v b="$5" 'BEGIN { printf "%.17g", 1 + 0.1 * a + h * (0.05 + 0.01 * b) }'
"""


def _run(tol: float, seed: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "calls")
        script = SCRIPT.replace("{", "{{").replace("}", "}}")
        command = ["sh", "-c", script, "sh", log, f"{{{SECONDS} * 2^level}}", "{4^-level}", "{z}"]
        program = md.Program(command, seconds=SECONDS, inputs={"z": {"normal": [0, 1], "size": 2}})
        options = {"workers": WORKERS, "dashboard_address": "127.0.0.1:0", "quasi_random": False}
        started = time.monotonic()
        result = md.estimate(program, tol, seed=seed, out=Path(folder, "run"), **options)
        seconds, slept = time.monotonic() - started, list(map(float, log.read_text().split()))
    print(
        f"needs {(0.1 / tol) ** 2:.0f} samples, seed {seed}: {result.status}, {len(slept)} calls, "
        f"{seconds:.0f} s, workers busy {sum(slept) / (WORKERS * seconds):.0%}, "
        f"error / tol {abs(result.estimate - 1) / tol:.2f}",
        flush=True,
    )


def calls_and_busy_workers() -> None:
    for seed in range(3):
        _run(0.02, seed)
    _run(0.002, 0)
