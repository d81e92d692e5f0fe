"""The package's version, and a digest that tells apart the copies that share one."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.2.0"

#: No worker runs anything in these.
_DRIVER_ONLY = ("cli", "monitor", "runs")


@cache
def source_digest() -> str:
    """A digest of the source that draws samples, whatever its line endings."""
    root, digest = Path(__file__).parent, hashlib.sha256()
    for parts in sorted(path.relative_to(root).parts for path in root.rglob("[!.]*.py")):
        if parts[0] not in _DRIVER_ONLY and not any(part.startswith(".") for part in parts):
            digest.update(root.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]
