"""The check that every worker has the driver's Python and mimc-dist.

Functions are sent as bytecode, which needs the same minor version of Python. Samplers are sent as
pickles of this package's classes, and samples of two schemes must never be mixed, so its source
must be the same too.
"""

import sys
from collections import defaultdict
from collections.abc import Callable

from distributed import Client

from mimc_dist._version import VERSION, source_digest
from mimc_dist.common.errors import ClusterError

PYTHON = "{}.{}".format(*sys.version_info)
#: The version check's timeout in seconds, and so the longest that a frozen worker delays a run.
_TIMEOUT = 10
_MOST_NAMED = 10


def advice() -> str:
    here = f"mimc-dist {VERSION} (source {source_digest()}) under Python {PYTHON}"
    return f"Install {here}, as here, on every worker, and restart them."


def mismatch_finder() -> Callable[[], str]:
    """A function that says how a worker's mimc-dist differs from the driver's, if it does.

    It is nested so that it is pickled by value, and runs where the package is old or missing.
    """
    version, digest = VERSION, source_digest()

    def mismatch() -> str:
        from importlib import import_module

        try:
            if (found := import_module("mimc_dist").__version__) != version:
                return f"has mimc-dist {found}"
            found = import_module("mimc_dist._version").source_digest()
        except Exception as error:
            return f"cannot import mimc_dist ({error})"
        return "" if found == digest else f"has another copy of mimc-dist (source {found})"

    return mismatch


async def _mismatches(client: Client) -> dict[str, object]:
    found: dict[str, object] = {}
    assert client.scheduler
    replies = await client.scheduler.broadcast(msg={"op": "versions"}, on_error="ignore")
    for address, versions in replies.items():
        python = ".".join(versions["host"]["python"].split(".")[:2])
        found[address] = "" if python == PYTHON else f"runs Python {python}"
    if alike := [address for address, reason in found.items() if not reason]:
        found |= await client.run(mismatch_finder(), workers=alike, on_error="return")
    return found


def check_versions(client: Client) -> None:
    """Refuse workers with another Python or mimc-dist. Any missed are checked by their tasks."""
    try:
        replies = client.sync(_mismatches, client, callback_timeout=_TIMEOUT)
    except OSError:
        return
    unfit = defaultdict(list)
    for address, reply in sorted(replies.items()):
        if isinstance(reply, str) and reply:
            unfit[reply].append(address)
    if not unfit:
        return
    lines = []
    for reason, addresses in unfit.items():
        lines += [f"  {address} {reason}" for address in addresses[:_MOST_NAMED]]
        if len(addresses) > _MOST_NAMED:
            lines.append(f"  and {len(addresses) - _MOST_NAMED} more like it")
    heading = f"{sum(map(len, unfit.values()))} of {len(replies)} workers cannot be used:"
    raise ClusterError("\n".join([heading, *lines, advice()]))
