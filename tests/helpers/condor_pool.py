"""A real HTCondor pool of the present user's own, on loopback."""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from namespaces import SEARCH_PATH
from slurm_node import free_ports, wait_for
from support import skip_without

CONFIGURATION = """
RELEASE_DIR = {release}
LIBEXEC = $(RELEASE_DIR)/libexec/condor
LOCAL_DIR = {root}
LOCK = $(LOCAL_DIR)/log
RUN = $(LOCAL_DIR)/log
DAEMON_LIST = MASTER, COLLECTOR, NEGOTIATOR, SCHEDD, STARTD
CONDOR_HOST = 127.0.0.1
COLLECTOR_HOST = 127.0.0.1:{port}
NETWORK_INTERFACE = 127.0.0.1
BIND_ALL_INTERFACES = False
ENABLE_IPV6 = False
USE_SHARED_PORT = False
CONDOR_DEVELOPERS = NONE
CONDOR_DEVELOPERS_COLLECTOR = NONE
SEC_DEFAULT_AUTHENTICATION_METHODS = FS
ALLOW_WRITE = *
ALLOW_READ = *
ALLOW_DAEMON = *
ALLOW_NEGOTIATOR = *
ALLOW_ADMINISTRATOR = *
BASE_CGROUP =
NUM_CPUS = 4
RUNBENCHMARKS = False
STARTD_DETECT_GPUS =
NEGOTIATOR_INTERVAL = 2
NEGOTIATOR_CYCLE_DELAY = 1
SCHEDD_INTERVAL = 3
UPDATE_INTERVAL = 3
"""


class Pool:
    def __init__(self, configuration):
        self.environment = os.environ | {"PATH": SEARCH_PATH, "CONDOR_CONFIG": str(configuration)}

    def command(self, *words, cwd=None):
        return [str(word) for word in words]

    def run(self, *words, check=True):
        options = {"env": self.environment, "capture_output": True, "text": True}
        return subprocess.run(words, check=check, **options).stdout.strip()

    def jobs(self, states=None):
        only = ["-constraint", "JobStatus == 2"] if states == "RUNNING" else []
        return self.run("condor_q", *only, "-af", "ClusterId").split()

    def clear(self):
        self.run("condor_rm", "-all", check=False)
        wait_for(lambda: not self.jobs(), "an empty queue")


@contextmanager
def condor_pool():
    if not (master := shutil.which("condor_master", path=SEARCH_PATH)):
        skip_without("HTCondor")
    if os.geteuid() == 0:
        skip_without("A user other than root, whose jobs HTCondor refuses,")
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="condor-")))
        for name in ("log", "spool", "execute"):
            (root / name).mkdir()
        places = {"release": Path(master).resolve().parents[1], "root": root}
        (root / "config").write_text(CONFIGURATION.format(port=free_ports(1)[0], **places))
        pool = Pool(root / "config")
        daemon = subprocess.Popen([master, "-f"], env=pool.environment)
        stack.callback(daemon.wait)
        stack.callback(daemon.terminate)
        for kind in ("-startd", "-schedd"):
            listed = ("condor_status", kind, "-af", "Name")
            wait_for(lambda: pool.run(*listed, check=False), f"condor{kind}")  # noqa: B023
        stack.callback(pool.clear)
        yield pool
