"""The solver in elliptic.c as a UM-Bridge model, on loopback: python server.py [PORT]."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import umbridge
from aiohttp import web

PROGRAM = Path(__file__).resolve().with_name("elliptic")
TERMS = 4


class Elliptic(umbridge.Model):
    def get_input_sizes(self, config: dict) -> list[int]:
        return [TERMS]

    def get_output_sizes(self, config: dict) -> list[int]:
        return [1]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict) -> list[list[float]]:
        words = [PROGRAM, str(config["cells"]), *map(repr, parameters[0])]
        return [[float(subprocess.check_output(words).split()[-1])]]


if __name__ == "__main__":
    # serve_models takes no address, and would let anyone on the network run the model.
    web.run_app = partial(web.run_app, host="127.0.0.1")
    port = int(sys.argv[1]) if sys.argv[1:] else 4242
    umbridge.serve_models([Elliptic("forward")], port, max_workers=8)
