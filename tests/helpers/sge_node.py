"""A real Grid Engine, on a machine of the tests' own, since it will not run on loopback."""

import os
import re
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from namespaces import SEARCH_PATH, machines, require
from slurm_node import wait_for

SHARED = Path("/usr/share/gridengine")
PARALLEL = """pe_name smp
slots 999
user_lists NONE
xuser_lists NONE
start_proc_args NONE
stop_proc_args NONE
allocation_rule $pe_slots
control_slaves FALSE
job_is_first_task TRUE
urgency_slots min
accounting_summary FALSE
qsort_args NONE
"""


class GridEngine:
    def __init__(self, machine, root):
        self.command = machine.command
        self.environment = os.environ | {
            "PATH": SEARCH_PATH,
            "SGE_ROOT": str(root),
            "SGE_CELL": "default",
            "SGE_QMASTER_PORT": "6444",
            "SGE_EXECD_PORT": "6445",
            "SGE_ND": "1",
        }

    def run(self, *words, check=True):
        options = {"env": self.environment, "capture_output": True, "text": True}
        done = subprocess.run(self.command(*words), check=False, **options)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def jobs(self, states=None):
        only = ["-s", "r"] if states == "RUNNING" else []
        return re.findall(r"^ *(\d+) ", self.run("qstat", *only), re.MULTILINE)

    def clear(self):
        if jobs := self.jobs():
            self.run("qdel", *jobs, check=False)
        wait_for(lambda: not self.jobs(), "an empty queue")


def changed(text, **values):
    for key, value in values.items():
        text, found = re.subn(rf"^{key}\s.*", f"{key} {value}", text, flags=re.MULTILINE)
        assert found, key
    return text + "\n"


@contextmanager
def grid_engine():
    require("Grid Engine", ["sge_qmaster", "sge_execd", "qconf", "qsub"])
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sge-")))
        [machine] = stack.enter_context(machines(["login"], own_name_is_loopback=False)).values()
        queue, log = GridEngine(machine, root), stack.enter_context((root / "log").open("w"))
        _install(root, machine)
        queue.run(SHARED / "scripts/init_cluster", root, "default", root / "spool", "root")

        def start(program):
            options = {"env": queue.environment, "stdout": log, "stderr": log}
            daemon = subprocess.Popen(machine.command(program), **options)
            stack.callback(daemon.wait)
            stack.callback(daemon.kill)

        def configure(option, text):
            (root / "given").write_text(text)
            queue.run("qconf", option, root / "given")

        start("sge_qmaster")
        wait_for(lambda: queue.run("qconf", "-sh", check=False) == "login", "sge_qmaster")
        queue.run("qconf", "-as", "login")
        configure("-Msconf", changed(queue.run("qconf", "-ssconf"), schedule_interval="0:0:1"))
        configure("-Ap", PARALLEL)
        usual = {"qname": "all.q", "hostlist": "login", "slots": 4, "pe_list": "smp"}
        configure("-Aq", changed(queue.run("qconf", "-sq"), load_thresholds="NONE", **usual))
        start("sge_execd")
        wait_for(lambda: "all.q" not in queue.run("qselect", "-qs", "u", check=False), "sge_execd")
        stack.callback(queue.clear)
        yield queue


def _install(root, machine):
    for folder in ("default/common", "spool", "qmaster/job_scripts", "execd"):
        (root / folder).mkdir(parents=True)
    for name in ("bin", "lib", "util", "utilbin"):
        (root / name).symlink_to(Path("/var/lib/gridengine", name))
    places = {"spooling_params": root / "spool", "qmaster_spool_dir": root / "qmaster"}
    bootstrap = changed((SHARED / "default-bootstrap").read_text(), admin_user="none", **places)
    (root / "default/common/bootstrap").write_text(bootstrap)
    (root / "default/common/act_qmaster").write_text("login\n")
    # init_cluster reads this file by its name, so on this machine alone it is covered by ours.
    usual = SHARED / "default-configuration"
    own = {"min_uid": 0, "min_gid": 0, "execd_spool_dir": root / "execd", "mailer": "/bin/true"}
    own |= {"login_shells": "none", "load_report_time": "00:00:02"}
    (root / "configuration").write_text(changed(usual.read_text(), **own))
    machine.run(f"mount --bind {root / 'configuration'} {usual}")
