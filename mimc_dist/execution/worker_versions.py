"""Finding the workers that cannot serve, before any is given a task."""

from collections import defaultdict

from distributed import Client

from mimc_dist._version import VERSION
from mimc_dist.errors import ClusterError

#: One frozen worker holds up the start for this many seconds.
_TIMEOUT = 10
_MOST_NAMED = 10


def check_versions(client: Client) -> None:
    """A worker that is silent now, or joins later, is checked by its first task instead."""
    version = VERSION

    def fault() -> str:  # Being nested, it travels by value.
        from importlib import import_module

        try:
            found = import_module("mimc_dist").__version__
        except Exception as error:
            return f"cannot import mimc_dist ({error})"
        return "" if found == version else f"has mimc-dist {found}"

    async def ask() -> dict[str, object]:
        return dict(await client.run(fault, on_error="return"))

    try:
        replies = client.sync(ask, callback_timeout=_TIMEOUT)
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
    advice = f"Install mimc-dist {VERSION}, as here, on every worker, and restart them."
    raise ClusterError("\n".join([heading, *lines, advice]))
