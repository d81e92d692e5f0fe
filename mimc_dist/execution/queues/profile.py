"""The TOML file that says which queue to use and what one job looks like."""

import datetime
import os
import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr

from mimc_dist.common.errors import InputError, InputMistakes
from mimc_dist.execution.queues.site_configuration import JobqueueYaml, site_configuration
from mimc_dist.execution.queues.systems import SYSTEMS
from mimc_dist.inputs.toml_files import read_toml
from mimc_dist.inputs.validation import Table, choice_of, validate

_KEY_HINTS = {
    "system": ("scheduler", ""),
    "cores": ("cpus ncpus cpus_per_task", "it counts those of one job"),
    "memory": ("mem", ""),
    "walltime": ("time", ""),
    "queue": ("partition", ""),
    "account": ("project", ""),
    "directives": ("job_extra_directives job_extra", ""),
    "max_jobs": ("jobs maximum_jobs nodes", ""),
    "setup": ("job_script_prologue env_extra modules", "it lists lines of shell"),
}
_AMOUNT = r"(\d{1,9}(?:\.\d+)?)\s*"


def _seconds(given: object) -> float:
    """Parse a duration into seconds. A bare number and "10:00" are refused: queues differ there."""
    text = str(given).strip() if isinstance(given, str | datetime.time) else ""
    seconds = 0.0
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", text):
        days, hours, minutes, rest = map(int, clock.groups("0"))
        seconds = ((days * 24 + hours) * 60 + minutes) * 60 + rest
    elif amount := re.fullmatch(_AMOUNT + "(s|m|min|h|d)", text):
        seconds = float(amount[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[amount[2][0]]
    if seconds < 1:
        raise ValueError(
            f'{given!r} is not a time of a second or more. Write it like "01:30:00", "90m" or "2h"'
        )
    return seconds


def _bytes(given: object) -> int:
    """Parse a size into bytes. GB and GiB both mean 2^30, as they do to the queues."""
    amount = re.fullmatch(_AMOUNT + "([MGT])(?:I?B)?", str(given).strip().upper())
    if not amount or float(amount[1]) == 0:
        raise ValueError(f'{given!r} is not a size with a unit. Write it like "500MB" or "16GB"')
    return int(float(amount[1]) * 1024 ** (2 + "MGT".index(amount[2])))


def _line(text: str) -> str:
    if not text.replace("\t", " ").isprintable():
        raise ValueError(f"{text!r} has a line break or a control character. Keep to one line")
    return text


def _name(text: str) -> str:
    """Check that a queue or account name has no character that some queue cannot quote."""
    if not text.strip() or text.startswith("-") or re.search(r"""["'`$\\#]""", text):
        raise ValueError(
            f"{text!r} cannot be quoted in a directive. Give a name that does not start with - "
            "and has no quote, backslash, $ or #"
        )
    return text


def _host(text: str) -> str:
    if not re.fullmatch(r"\w[\w.\-]*", text, re.ASCII):
        raise ValueError(f"{text!r} is not a host name or an IPv4 address. Give it with no port")
    return text


def _variables(environment: dict[str, str]) -> dict[str, str]:
    for name in environment:
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise ValueError(f"{name!r} is not a variable's name. Use letters, digits and _")
    return environment


def _unquoted(given: object) -> object:
    is_number = isinstance(given, str) and re.fullmatch(r" *[0-9]{1,9} *", given)
    return int(str(given)) if is_number else given


Seconds = Annotated[float, BeforeValidator(_seconds)]
Bytes = Annotated[int, BeforeValidator(_bytes)]
Count = Annotated[int, Field(strict=True, ge=1, le=100_000), BeforeValidator(_unquoted)]
Line = Annotated[str, AfterValidator(_line)]
Word = Annotated[str, Field(min_length=1), AfterValidator(_line)]
Name = Annotated[Line, AfterValidator(_name)]
Location = Annotated[Word, AfterValidator(os.path.expanduser)]
Value = Annotated[Line, BeforeValidator(lambda v: str(v) if type(v) in (int, float) else v)]


class Profile(Table):
    """A job-queue profile. docs/clusters.md says what each key means."""

    KEY_HINTS = _KEY_HINTS

    system: Annotated[str, choice_of(SYSTEMS)]

    cores: Count
    memory: Bytes
    walltime: Seconds
    queue: Name | None = None
    account: Name | None = None
    disk: Bytes = 2**30
    directives: list[Word] = Field(default_factory=list)
    skip_directives: list[Word] = Field(default_factory=list)

    max_jobs: Count
    min_jobs: Count = 1
    min_work: Seconds = 20.0
    idle_timeout: Seconds = 60.0
    start_timeout: Seconds = 300.0

    python: Location = sys.executable
    setup: list[Line] = Field(default_factory=list)
    environment: Annotated[dict[str, Value], AfterValidator(_variables)] = Field(default={})
    folder: Location = "mimc-jobs"
    scratch: Location | None = None

    host: Annotated[str, AfterValidator(_host)] | None = None
    interface: Word | None = None
    worker_interface: Word | None = None
    port: Annotated[int, Field(strict=True, ge=0, le=65535), BeforeValidator(_unquoted)] = 0

    _site: JobqueueYaml = PrivateAttr(default_factory=JobqueueYaml)

    def with_site(self, site: JobqueueYaml) -> Self:
        self._site = site
        return self

    @property
    def site(self) -> JobqueueYaml:
        return self._site

    @property
    def lifetime(self) -> float:
        """The seconds after which workers retire: before the walltime, so Dask blames no task."""
        return self.walltime - min(0.1 * self.walltime, 120.0)


def _check_together(profile: Profile) -> None:
    if profile.min_jobs > profile.max_jobs:
        raise InputError(f"min_jobs: it is above max_jobs, {profile.max_jobs}. Lower it.")
    if not str(Path.cwd()).isprintable():
        raise InputError("the current folder's name cannot be put in a job script. Use another.")
    if profile.host and profile.interface:
        raise InputError("host and interface: each says where the scheduler listens. Give one.")
    if profile.system == "htcondor" and profile.queue:
        raise InputError("queue: HTCondor has none. Choose machines with a requirements directive.")
    for directive in profile.directives:
        _check_directive(directive, profile.system)
    asks_for_slots = any("-pe" in directive.split() for directive in profile.directives)
    if profile.system == "sge" and profile.cores > 1 and not asks_for_slots:
        raise InputError(
            "directives: Grid Engine gives several cores only through a parallel environment. "
            f'Add your site\'s, like "-pe smp {profile.cores}"; `qconf -spl` lists them.'
        )


def _check_directive(directive: str, system: str) -> None:
    form, example = ("-.+", "--option=value")
    if system == "htcondor":
        form, example = (r"\+?[\w.]+\s*=.*", "name = value")
    try:
        shlex.split(directive)
    except ValueError:
        raise InputError(f"directives: {directive!r} leaves a quote open. Close it.") from None
    if not re.fullmatch(form, directive):
        raise InputError(f'directives: {directive!r} is not an option. Write it like "{example}".')


def read_profile(file: str | os.PathLike[str]) -> Profile:
    path = Path(file)
    _, data = read_toml(path)
    if find_spec("dask_jobqueue") is None:
        raise InputError(
            f"{path}: job queues need dask_jobqueue, which is not installed. "
            "Install what mimc-dist[hpc] adds: pip install dask-jobqueue"
        )
    system = str(data.get("system")).strip().lower()
    site = site_configuration(system, data) if system in SYSTEMS else JobqueueYaml()
    try:
        profile = validate(Profile, site.keys | data)
        _check_together(profile)
    except InputError as error:
        traced = InputMistakes(*(message + _origin(message, site) for message in error.args))
        raise InputError(f"{path}: {traced}") from None
    return profile.with_site(site)


def _origin(message: str, site: JobqueueYaml) -> str:
    source = site.sources.get(re.split(r"\W", message)[0])
    return f" The profile leaves it out, so it came from Dask's {source}." if source else ""
