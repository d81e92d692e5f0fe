"""Machines of the tests' own: each is a network, mount and host-name namespace.

They are joined only to each other, and vanish with the processes in them.
"""

import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support import skip_without

SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin"
#: From a range that is reserved for examples.
ADDRESSES = {"login": "192.0.2.1", "node1": "192.0.2.11", "node2": "192.0.2.12"}


def require(what, programs):
    missing = [program for program in programs if not shutil.which(program, path=SEARCH_PATH)]
    if missing:
        skip_without(f"{what} ({', '.join(missing)})")
    if os.geteuid() != 0:
        skip_without(f"Root, which starts the tests' own {what},")


class Machine:
    def __init__(self, pid):
        self.pid = pid

    def command(self, *words, cwd="/"):
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts"]
        return [*enter, "env", f"--chdir={cwd}", *map(str, words)]

    def run(self, script):
        command = self.command("sh", "-ec", script)
        subprocess.run(command, env={"PATH": SEARCH_PATH}, check=True)


@contextmanager
def machines(names, own_name_is_loopback):
    """On one switch. Debian maps a machine's own name to 127.0.1.1, and so may these."""
    require("namespaces", ["unshare", "nsenter", "ip"])
    with ExitStack() as stack:
        folder, made = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        for name in names:
            holder = subprocess.Popen(
                ["unshare", "--net", "--mount", "--uts", "sh", "-c", "echo ready; exec cat"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            if not stack.enter_context(holder).stdout.readline():
                skip_without("Leave to make namespaces")
            known = {each: ADDRESSES[each] for each in names} | {"localhost": "127.0.0.1"}
            known |= {name: "127.0.1.1"} if own_name_is_loopback else {}
            (folder / name).write_text("".join(f"{ip} {each}\n" for each, ip in known.items()))
            made[name] = machine = Machine(holder.pid)
            machine.run(f"hostname {name}; mount --bind {folder / name} /etc/hosts")
            machine.run("ip link set lo up")
            if name == names[0]:
                machine.run("ip link add eth0 type bridge")
            else:
                link = f"ip link add {name} type veth peer name eth0 netns {machine.pid}"
                made[names[0]].run(f"{link}; ip link set {name} master eth0 up")
            machine.run(f"ip address add {ADDRESSES[name]}/24 dev eth0; ip link set eth0 up")
        yield made
