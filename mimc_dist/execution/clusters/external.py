"""An external cluster: a scheduler that someone else started, and that goes on after the run."""

import json
import os
import re
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import dask
from distributed import Client, Security
from distributed.comm.addressing import get_address_host_port
from distributed.comm.registry import get_backend
from distributed.config import defaults

from mimc_dist.common.errors import ClusterError, InputError
from mimc_dist.execution.clusters.adaptive_scaling import ScalingRequest
from mimc_dist.execution.clusters.cluster import Cluster, quiet_dask
from mimc_dist.execution.tasks.pool import PoolStatus

_ADDRESS = re.compile(r"(?:(?P<scheme>\w+)://)?(?:[\w.\-]+|\[[\da-fA-F:.]+\]):(?P<port>\d{1,5})/?")
_TLS_ADVICE = (
    "Set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, or distributed.comm.tls in Dask's configuration."
)
_CONNECT_TIMEOUT = "distributed.comm.timeouts.connect"


def scheduler_address(given: str | os.PathLike[str]) -> str:
    """The scheduler's address, from an address or a scheduler file. Form and TLS are checked."""
    text = os.fspath(given)
    is_address = "://" in text or (_ADDRESS.fullmatch(text) and not os.path.exists(text))
    address = text if is_address else _read_scheduler_file(Path(text))
    if address.startswith(("http://", "https://")):
        raise InputError(
            f"scheduler: {address} looks like a dashboard. Give the scheduler's own address, "
            "like tls://HOST:8786."
        )
    parts = _ADDRESS.fullmatch(address)
    if not parts or not 0 < int(parts["port"]) < 2**16 or not _is_known(parts["scheme"]):
        raise InputError(
            f"scheduler: {address!r} is not an address. Write it like tls://HOST:8786."
        )
    security, address = Security(), address.removesuffix("/")
    if not parts["scheme"]:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    if address.startswith(("tls:", "wss:")):
        _check_certificates(address, security)
    return address


def _is_known(scheme: str | None) -> bool:
    try:
        return bool(get_backend(scheme or "tcp"))
    except ValueError:
        return False


def _read_scheduler_file(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return str(json.loads(file.read(2**24))["address"])
    except OSError as error:
        reason = f"cannot be read ({error.strerror})"
    except (ValueError, KeyError, TypeError, RecursionError):
        reason = "is not JSON with an address in it"
    raise InputError(
        f"scheduler: {str(path)!r} {reason}. Give the file that `dask scheduler --scheduler-file` "
        "wrote, or an address like tls://HOST:8786."
    )


def _check_certificates(address: str, security: Security) -> None:
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        files = security.get_tls_config_for_role("client")
        named = ", ".join(file for file in files.values() if file and "\n" not in file)
        raise InputError(
            f"scheduler: the TLS files ({named}) cannot be loaded: {error}. {_TLS_ADVICE}"
        ) from error
    if context is None:
        raise InputError(f"scheduler: {address} needs TLS, which is not set up. {_TLS_ADVICE}")


def _connect(address: str) -> Client:
    # Dask's own half minute is long to wait for word of a typing error.
    timeout = dask.config.get(_CONNECT_TIMEOUT)
    if timeout == dask.config.get(_CONNECT_TIMEOUT, config=defaults):
        timeout = "10s"
    try:
        return Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        if not isinstance(cause, Exception) or isinstance(cause, TimeoutError):
            cause = _refusal(address) or cause  # Dask's last try can run out of time at once.
        advice = "and whether it expects tls://"
        if address.startswith("tls:"):
            advice = "that it uses TLS, and that one authority signed its certificate and yours"
        raise ClusterError(
            f"No Dask scheduler accepted a connection at {address} ({type(cause).__name__}: "
            f"{cause}). Check that it is running, that this machine can reach it, {advice}."
        ) from error


def _refusal(address: str) -> OSError | None:
    try:
        with socket.create_connection(get_address_host_port(address), timeout=1):
            return None
    except OSError as error:
        return error


class _ExternalCluster(Cluster):
    """A cluster whose workers are started and stopped by its owner, perhaps through `adapt()`."""

    def __init__(self, client: Client, demand: ScalingRequest) -> None:
        super().__init__(client)
        self._demand = demand

    def pool_status(self, seconds_left: float | None) -> PoolStatus:
        spare = sum(not fault.is_working for fault in self.faulty.values())
        self._demand.update(seconds_left or 0.0, spare)
        troubles = tuple(filter(None, [self._demand.excuse]))
        return super().pool_status(seconds_left)._replace(troubles=troubles)


@contextmanager
def borrowed_cluster(client: Client) -> Iterator[Cluster]:
    with closing(ScalingRequest(client)) as demand:
        demand.update(0.0)  # The first worker can be on its way while the run prepares.
        yield _ExternalCluster(client, demand)


@contextmanager
def external_cluster(address: str) -> Iterator[Cluster]:
    """Connect to a running scheduler, which drops the run's tasks however the client closes."""
    with quiet_dask(), closing(_connect(address)) as client, borrowed_cluster(client) as cluster:
        yield cluster
