"""A real Slurm with its own key, socket, ports and state: on loopback, or on machines of ours."""

import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from namespaces import ADDRESSES, SEARCH_PATH, require

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "scontrol", "sinfo")


def wait_for(condition, what, timeout=180):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)
    return found


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


class Slurm:
    def __init__(self, configuration, login=None):
        self.environment = os.environ | {"SLURM_CONF": str(configuration), "PATH": SEARCH_PATH}
        self.command = login.command if login else lambda *words, cwd=None: list(words)

    def run(self, *command, **options):
        options = {"env": self.environment, "check": True, **options}
        command = self.command(*command, cwd=options.get("cwd", "/"))
        done = subprocess.run(command, capture_output=True, text=True, **options)  # noqa: PLW1510
        return done.stdout.strip()

    def jobs(self, states="PENDING,RUNNING,COMPLETING"):
        return self.run("squeue", "--noheader", f"--states={states}", "--format=%i").split()

    def state(self, job):
        return self.run("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")

    def clear(self):
        if jobs := self.jobs():
            self.run("scancel", *jobs, check=False)
        wait_for(lambda: not self.jobs(), "an empty queue")


@contextmanager
def slurm_node(machines=None):
    """`machines` are a login node and two others. Without them it is one node, on loopback."""
    require("Slurm", PROGRAMS)
    with ExitStack() as stack:
        # pytest's own folders are private, and munge wants its socket open to all.
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        root.chmod(0o755)
        slurm = Slurm(_configure(root, machines), machines and machines["login"])
        log = stack.enter_context((root / "log/daemons.log").open("w"))

        def start(*command):
            daemon = subprocess.Popen(command, env=slurm.environment, stdout=log, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)

        files = (
            "key-file=key",
            "socket=run/munge.sock",
            "pid-file=run/munge.pid",
            "seed-file=seed",
        )
        start("munged", "-F", *(f"--{file.replace('=', f'={root}/')}" for file in files))
        wait_for((root / "run/munge.sock").exists, "munged")
        start(*slurm.command("slurmctld", "-D", "-c"))
        if not machines:
            start("slurmd", "-D", "-N", "localhost")
        for name in list(machines or ())[1:]:
            start(*machines[name].command("slurmd", "-D", "-N", name))
        status = ("sinfo", "--noheader", "--partition=debug", "--format=%t")
        wait_for(lambda: slurm.run(*status, check=False) == "idle", "an idle node")
        stack.callback(slurm.clear)
        yield slurm


def _configure(root, machines):
    for name in ("run", "state", "spool", "log"):
        (root / name).mkdir(mode=0o755)
    (root / "key").write_bytes(os.urandom(128))
    (root / "key").chmod(0o600)
    text = Path(__file__).with_name("slurm.conf.in").read_text().replace("@DIR@", str(root))
    for word, port in zip(("@CONTROLLER_PORT@", "@NODE_PORT@"), free_ports(2), strict=True):
        text = text.replace(word, str(port))
    if machines:
        nodes = f"NodeName=node[1-2] NodeAddr={ADDRESSES['node1']},{ADDRESSES['node2']}"
        text = text.replace("NodeName=localhost NodeAddr=127.0.0.1", nodes)
        text = text.replace("localhost(127.0.0.1)", f"login({ADDRESSES['login']})")
        text = text.replace("=localhost", "=ALL").replace("CommunicationParameters", "#")
    (root / "slurm.conf").write_text(text)
    return root / "slurm.conf"
