"""What is public stays for good, so any change to it must be made here too."""

import subprocess
import sys

import pytest
from support import case

import mimc_dist as md


def test_the_exported_names():
    functions = {"compare", "estimate", "load", "open_run", "rates", "report", "resume"}
    classes = {"Problem", "Program", "Randomness", "Result", "Sampler", "Solver", "UMBridge"}
    errors = {"ClusterError", "InputError", "MimcError", "SamplingError", "StorageError"}
    others = {"Interrupted", "sample_paths", "sweep", "__version__"}
    assert set(md.__all__) == set(dir(md)) == functions | classes | errors | others
    assert all(getattr(md, name).__doc__ for name in md.__all__)
    assert all(issubclass(getattr(md, name), md.MimcError) for name in errors)


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from mimc_dist.cli.main import invoke; invoke(['--help']);"
        "sys.exit(' '.join({'numba', 'dask', 'bokeh', 'scipy'} & set(sys.modules)) or None)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: md.estimate(p, "1e-3"), "tol"),
        (lambda p: md.estimate(p, True), "tol"),
        (lambda p: md.estimate(p, 10**400), "tol"),
        (lambda p: md.estimate(p, 1, seed=-1), "seed"),
        (lambda p: md.estimate(p, 1, weak_rates=(1, 1)), "measures them"),
        (lambda p: md.estimate("heat.toml", 1), r"load\(path\)"),
        (lambda p: md.load({"final_time": 1}), r"Problem\(\*\*keys\)"),
        (lambda p: md.rates(p, "3,3", 10), "max_index"),
        (lambda p: md.compare(p, []), "tols"),
        (lambda p: md.compare(p, [1], reference="zero"), "reference"),
        (lambda p: md.compare(p, [1], weak_rates=(1, 1)), "measures them"),
    ],
)
def test_bad_arguments_are_input_errors(call, message):
    with pytest.raises(md.InputError, match=message):
        call(case("paper-linear"))
