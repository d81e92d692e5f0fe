"""UM-Bridge models, behind real servers on loopback."""

import json
import re
import shlex
import sys
from urllib.request import urlopen

import pytest
from programs import build_elliptic, elliptic_answer, serving
from slurm_node import free_ports
from support import bits, posix_only

import mimc_dist as md

pytestmark = posix_only

SERVER = """
import sys, time
from functools import partial
import umbridge
from aiohttp import web

class Model(umbridge.Model):
    def get_input_sizes(self, config): return [1, 2]
    def get_output_sizes(self, config): return [2, 1]
    def supports_evaluate(self): return True
    def __call__(self, vectors, config):
        (a,), (b, c) = vectors
        if self.name == "raises": raise RuntimeError("diverged")
        if self.name == "hangs": time.sleep(2)
        return [[a, b * c], [float("nan") if self.name == "nan" else len(config.get("tag", ""))]]

web.run_app = partial(web.run_app, host="127.0.0.1")
names = "sound", "raises", "hangs", "nan"
umbridge.serve_models([Model(name) for name in names], int(sys.argv[1]), max_workers=64)
"""
INPUTS = {"a": {"normal": [5, 0.1]}, "bc": {"uniform": [1, 3], "size": 2}}
KEYS = {"seconds": 60, "directions": [], "inputs": INPUTS}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    (path := tmp_path_factory.mktemp("server") / "server.py").write_text(SERVER)
    with serving(path) as (address, _):
        yield address


def test_the_example_gives_the_bits_of_its_program_from_loopback(tmp_path, client):
    folder = build_elliptic(tmp_path)
    with serving(folder / "server.py") as (address, server):
        listening = {c.laddr.ip for c in server.net_connections() if c.status == "LISTEN"}
        file = folder / "umbridge.toml"
        file.write_text(file.read_text().replace("http://127.0.0.1:4242", address))
        served = md.estimate(md.load(file), 3e-3, seed=2, client=client)
    assert listening == {"127.0.0.1"}
    assert served.to_dict()["reductions"] == ["quasi_random"]
    assert abs(served.estimate - elliptic_answer()) < 3 * 3e-3
    program = md.load(folder / "program.toml")
    assert bits(served) == bits(md.estimate(program, 3e-3, seed=2, workers=0))


def test_inputs_fill_the_vectors_and_positions_select_from_the_outputs(url):
    asked = {"first": {"position": 1}, "rest": {"position": [2, 3]}}
    model = md.UMBridge(url, "sound", config={"tag": "a $b"}, quantities=asked, **KEYS)
    result = md.estimate(model, 0.2, seed=1, workers=0)
    assert result["first"].estimate == pytest.approx(5, abs=0.1)
    assert result["rest"].estimate == pytest.approx([4, 4], abs=0.6)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("raises", {}, "The model may have failed"),
        ("hangs", {"time_limit": 0.1}, "did not answer within the time_limit of 0.1 s"),
        ("nan", {}, "NaN"),
        ("absent", {}, "Give one of them as model"),
        (None, {}, "Give one of them as model"),
        ("sound", {"inputs": {"a": INPUTS["a"]}}, "takes vectors of sizes [1, 2]"),
        ("sound", {"inputs": dict(reversed(INPUTS.items()))}, "inputs have sizes [2, 1]"),
    ],
)
def test_a_failing_model_gets_a_clear_message(url, name, changes, message, tmp_path):
    with pytest.raises(md.SamplingError, match=re.escape(message)):
        md.estimate(md.UMBridge(url, name, **KEYS | changes), 0.1, workers=0, out=tmp_path / "r")


def test_the_printed_request_is_one_that_the_server_takes(url, tmp_path):
    model = md.UMBridge(url, "sound", config={"tag": "it's"}, output={"position": 4}, **KEYS)
    with pytest.raises(md.SamplingError, match="none at position 4") as raised:
        md.estimate(model, 0.1, workers=0, out=tmp_path / "run")
    *_, data, address = shlex.split(re.search("To repeat it: curl (.*)", str(raised.value))[1])
    with urlopen(address, data.encode()) as answer:
        assert json.load(answer)["output"][1] == [4]


def test_no_server(tmp_path):
    model = md.UMBridge(f"http://127.0.0.1:{free_ports(1)[0]}", **KEYS)
    with pytest.raises(md.SamplingError, match="could not be reached"):
        md.estimate(model, 0.1, workers=0, out=tmp_path / "run")


def test_bad_keys_and_a_missing_package_are_refused(monkeypatch):
    with pytest.raises(md.InputError, match="not an address"):
        md.UMBridge("127.0.0.1:1", **KEYS)
    with pytest.raises(md.InputError, match="config: it has no place for level"):
        md.UMBridge("http://127.0.0.1:1", seconds=1, inputs=INPUTS)
    monkeypatch.setitem(sys.modules, "umbridge", None)
    with pytest.raises(md.InputError, match="needs umbridge"):
        md.UMBridge("http://127.0.0.1:1", **KEYS)
