"""The package's version, and a source digest that tells apart copies of the same version."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.2.0"

#: The subpackages that no worker runs, which the source digest therefore leaves out.
_DRIVER_ONLY = ("cli", "monitor", "runs")


@cache
def source_digest() -> str:
    """A hash of the package's source that workers run, ignoring differences in line endings."""
    root, digest = Path(__file__).parent, hashlib.sha256()
    for parts in sorted(path.relative_to(root).parts for path in root.rglob("[!.]*.py")):
        if parts[0] not in _DRIVER_ONLY and not any(part.startswith(".") for part in parts):
            digest.update(root.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]
