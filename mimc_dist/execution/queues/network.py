"""The address at which a job queue's nodes can reach the scheduler."""

import ipaddress
import socket
from contextlib import suppress
from pathlib import Path

import psutil
from distributed.utils import get_ip_interface

from mimc_dist.execution.queues.profile import Profile

_ROUTES = Path("/proc/net/route")


def listening_host(profile: Profile) -> tuple[str, list[str]]:
    """The IP address for the scheduler to listen on, and notes for the user on its choice."""
    if profile.interface:
        return str(get_ip_interface(profile.interface)), []
    name = profile.host or socket.gethostname()
    host = socket.gethostbyname(name)
    if host == "0.0.0.0":
        raise ValueError("workers need one address to connect to, and 0.0.0.0 is none")
    if not ipaddress.ip_address(host).is_loopback or profile.host in (host, "localhost"):
        return host, []
    # Debian maps a machine's own name to 127.0.1.1, which on any other node is that node.
    lead = f"The name {name} means {host} here, which no other node can reach"
    networks = _networks()
    if not networks:
        return host, [f"{lead}. This machine has no other address, so jobs must run on it."]
    chosen = next((name for name in _default_routes() if name in networks), next(iter(networks)))
    others = ", ".join(name for name in networks if name != chosen)
    advice = f" If the nodes are on another network ({others}), set `interface`." if others else ""
    instead = f"The scheduler listens on {chosen} instead, at {networks[chosen]}."
    return networks[chosen], [f"{lead}. {instead}{advice}"]


def _networks() -> dict[str, str]:
    """The IPv4 address of each network interface that is up, other than loopback, by name."""
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    every = [(n, e) for n, entries in psutil.net_if_addrs().items() for e in reversed(entries)]
    usable = [(name, e.address) for name, e in every if name in up and e.family == socket.AF_INET]
    return {name: address for name, address in usable if not address.startswith("127.")}


def _default_routes() -> list[str]:
    with suppress(OSError):
        rows = map(str.split, _ROUTES.read_text().splitlines())
        return [row[0] for row in rows if row[1:2] == ["00000000"]]
    return []
