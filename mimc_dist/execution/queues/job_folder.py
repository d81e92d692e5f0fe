"""The private folder of a run's job scripts, logs and keys, on a file system that nodes share.

NAME.sh, NAME.log   each job's script and output, which are kept
NAME.receipt        the submit command's output, for a job that may still be in the queue
key.pem, cert.pem   this run's TLS credentials, which are removed when it ends
"""

import os
import re
import secrets
import string
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mimc_dist.common.errors import ClusterError

#: The alphabet and length of the random token that ends the folder's name and names its jobs.
_LETTERS, _TOKEN_LENGTH = string.ascii_lowercase + string.digits, 5
#: A queue may list a new job this many seconds late, and only a job that is listed is cancelled.
_LISTING_DELAY = 60.0
_TAIL_BYTES, _TAIL_LINES = 2**15, 12
_ROUTINE = re.compile(" - INFO - |^The above exception|^During handling of")
#: Matches LSF's report before or after a job's output; and its lines on how the job ended.
_LSF_REPORT = re.compile(
    r"^(?:-+\n)?(?:Sender: LSF System|Your job looked like:|TERM_[A-Z_]+: |Resource usage summary:)"
    r"(?s:.*?)(?:^The output \(if any\).*|\Z)",
    re.MULTILINE,
)
_LSF_VERDICT = re.compile(r"^(?:TERM_[A-Z_]+: |Exited with ).*", re.MULTILINE)


@dataclass(frozen=True)
class JobFolder:
    path: Path

    @classmethod
    def create(cls, parent: str) -> "JobFolder":
        token = "".join(secrets.choice(_LETTERS) for _ in range(_TOKEN_LENGTH))
        path = Path(parent, f"{time.strftime('%Y%m%d-%H%M%S')}-{token}").absolute()
        try:
            path.mkdir(mode=0o700, parents=True)
        except OSError as error:
            raise ClusterError(
                f"The jobs' folder {path} cannot be created: {error.strerror}. Set `folder` in "
                "the profile to one that you can write and the compute nodes can see."
            ) from error
        return cls(path)

    @property
    def token(self) -> str:
        return self.path.name.rpartition("-")[2]

    @property
    def key(self) -> Path:
        return self.path / "key.pem"

    @property
    def certificate(self) -> Path:
        return self.path / "cert.pem"

    def script(self, name: str) -> Path:
        return self.path / f"{name}.sh"

    def log(self, name: str) -> Path:
        return self.path / f"{name}.log"

    def receipt(self, name: str) -> Path:
        return self.path / f"{name}.receipt"

    def receipts(self) -> list[Path]:
        return list(self.path.glob("*.receipt"))

    def mark_listed(self, name: str) -> None:
        """Note that the queue has listed a job, so that its absence later means that it ended."""
        with suppress(OSError):
            os.utime(self.receipt(name), (0, 0))

    def may_yet_appear(self, name: str) -> bool:
        """Whether a job that the queue does not list may be too recently submitted to show."""
        is_new = time.time() - self.receipt(name).stat().st_mtime < _LISTING_DELAY
        return is_new and not self.log(name).exists()

    def write(self, file: Path, text: str) -> None:
        """Create a file that only its owner can read, from the moment that it exists."""
        try:
            descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with open(descriptor, "wb") as target:
                target.write(os.fsencode(text))
        except OSError as error:
            raise ClusterError(
                f"{file} could not be written: {error.strerror}. "
                "Free some space, or set another `folder` in the profile."
            ) from error

    def log_tail(self, name: str) -> str:
        """The last lines of a job's output, without Dask's routine ones and traceback frames."""
        try:
            with self.log(name).open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
                text = "\n".join(file.read().decode(errors="replace").splitlines())
        except OSError:
            return ""
        lines = [*_LSF_REPORT.sub("", text).splitlines(), *_LSF_VERDICT.findall(text)]
        is_traceback, telling = False, []
        for line in lines:
            is_traceback = line.startswith("Traceback") or (is_traceback and line.startswith(" "))
            if line.strip() and not is_traceback and not _ROUTINE.search(line):
                telling.append(line[:400])
        return "\n".join(list(dict.fromkeys(telling))[-_TAIL_LINES:])
