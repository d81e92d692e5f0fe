"""The folders in which compiled kernels are kept.

A folder's name hashes the kernels' sources, the constants that they import, the compiler and the
processor. So neither an upgrade nor a home directory that different nodes share can run the
wrong code.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from importlib import metadata
from pathlib import Path

import platformdirs

from mimc_dist.estimator.samples.scrambles import SCRAMBLES
from mimc_dist.spde.steppers import MIDPOINT

#: The constants that the kernels import from outside their package, and so must be hashed too.
COMPILED_IN = {"SCRAMBLES": SCRAMBLES, "MIDPOINT": MIDPOINT}
_DIGEST_BYTES = 32
#: The bytes of a trial write that shows a folder has room, which is more than any routine needs.
_ROOM = 2**18


class CodeCache:
    """The disk cache of kernels: the first writable of NUMBA_CACHE_DIR, user cache and temp.

    Earlier, unwritable folders are still read. `target` identifies the processor.
    """

    def __init__(self, target: object) -> None:
        parts = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
        compiler = [metadata.version(package) for package in ("numba", "llvmlite")]
        parts.append(repr((COMPILED_IN, compiler, target)).encode())
        self._name = f"kernels-{hashlib.sha256(b''.join(parts)).hexdigest()[:16]}"
        roots = os.environ.get("NUMBA_CACHE_DIR"), platformdirs.user_cache_dir("mimc-dist")
        self._lasting = [Path(root, self._name) for root in roots if root]

    def _folders(self) -> Iterator[Path]:
        yield from self._lasting
        if root := _private_temporary_folder():
            yield root / self._name

    def read(self, routine: str) -> bytes | None:
        for folder in self._folders():
            with suppress(OSError):
                data = (folder / f"{routine}.o").read_bytes()
                if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                    return data[_DIGEST_BYTES:]
            if folder == self.folder:
                break
        return None

    @cached_property
    def folder(self) -> Path | None:
        for folder in self._folders():
            with suppress(OSError):  # A full quota shows only on writing.
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=folder) as file:
                    file.write(bytes(_ROOM))
                return folder
        return None

    def write(self, routine: str, code: bytes) -> None:
        with suppress(OSError):  # The digest shows up a file that is only half written.
            if self.folder:
                (self.folder / f"{routine}.o").write_bytes(hashlib.sha256(code).digest() + code)

    def notice(self) -> str:
        """What to tell the user while code is being compiled."""
        if (folder := self.folder) in self._lasting:
            return "Compiling the kernels, which is done once on each machine."
        where = f"they are kept in {folder.parent}" if folder else "this is done on every run"
        return (
            f"Compiling the kernels. {self._lasting[0].parent} cannot be written, so {where}. "
            "Set NUMBA_CACHE_DIR to a lasting folder that you can write."
        )


def _private_temporary_folder() -> Path | None:
    """A temporary folder that no other user could have made or filled, to load code from."""
    if not hasattr(os, "geteuid"):  # On Windows the user's cache is as writable as this would be.
        return None
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"mimc-dist-{os.geteuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.geteuid() and found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700:
            return folder
    return None
