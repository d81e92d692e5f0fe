"""Where a scheduler's dashboard really listens, and how to get there."""

import getpass
import ipaddress
import os
import shlex
import socket
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import dask
from distributed import Client
from distributed.config import defaults

from mimc_dist.execution.clusters.dask_internals import changed

_TEMPLATE, _TIMEOUT = "distributed.dashboard.link", 30


class DashboardAddress(NamedTuple):
    #: The dashboard's base URL, or None if the scheduler serves no HTTP.
    link: str | None
    #: The scheduler's host name, if `link` is a loopback address on another machine.
    host: str | None = None
    excuse: str = ""

    def hints(self, *, is_far: bool) -> list[str]:
        """Lines on how to reach the dashboard. `is_far`: the browser is likely on another host."""
        tunnel = tunnel_hints(self.link, self.host) if is_far or self.host else []
        return [*tunnel, *filter(None, [self.excuse])]


def find_dashboard(client: Client) -> DashboardAddress:
    """Find where the dashboard listens, which need not be the host in Dask's own link."""

    def look(dask_scheduler: Any) -> tuple[str, list[Any]]:  # Being nested, it travels by value.
        import socket

        listeners = dask_scheduler.http_server._sockets.values()  # noqa: SLF001
        return socket.gethostname(), [each.getsockname()[:2] for each in listeners]

    async def ask() -> Any:
        return await client.run_on_scheduler(look)

    try:
        link = str(client.dashboard_link).removesuffix("/status") or None
    except KeyError:
        return DashboardAddress(None)
    if not link or dask.config.get(_TEMPLATE) != dask.config.get(_TEMPLATE, config=defaults):
        return DashboardAddress(link)  # The user knows of a proxy.
    try:
        name, [(host, port), *_] = client.sync(ask, callback_timeout=_TIMEOUT)
    except Exception as error:
        cause = changed("distributed", f"the scheduler's http_server._sockets ({error})")
        return DashboardAddress(link, excuse=f"The dashboard's address may be wrong. {cause}")
    address, parts = ipaddress.ip_address(host), urlsplit(link)
    if address.is_unspecified:
        return DashboardAddress(link)
    link = parts._replace(netloc=f"[{host}]:{port}" if ":" in host else f"{host}:{port}").geturl()
    is_far = address.is_loopback and name != socket.gethostname()
    return DashboardAddress(link, name if is_far else None)


def tunnel_hints(dashboard: str | None, host: str | None = None) -> list[str]:
    """A hint with the SSH tunnel to a dashboard on the loopback of `host` (default: this host)."""
    link = urlsplit(dashboard or "")
    if link.hostname not in ("127.0.0.1", "localhost") or not link.port:
        return []
    user, here = getpass.getuser(), socket.gethostname()
    # A compute node is usually reached through the machine that the job was submitted from.
    login = os.environ.get("SLURM_SUBMIT_HOST") or os.environ.get("PBS_O_HOST")
    login, host = login or (here if "SSH_CONNECTION" in os.environ else None), host or here
    jump = ["-J", f"{user}@{login}"] if login and login != host else []
    command = ["ssh", "-N", "-L", f"{link.port}:127.0.0.1:{link.port}", *jump, f"{user}@{host}"]
    return [f"To reach the dashboard from your own machine: {shlex.join(command)}"]
