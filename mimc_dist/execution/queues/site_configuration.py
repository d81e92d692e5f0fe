"""The site's configuration: what a profile leaves out comes from Dask's `jobqueue.SYSTEM`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mimc_dist.execution.queues.systems import SYSTEMS

#: For each key of a profile: the Dask settings that supply its default, in order of preference.
_KEYS = {
    **{key: [key] for key in ("cores", "memory", "walltime", "queue", "disk")},
    "account": ["account", "project"],
    "directives": ["job-extra-directives", "job-extra"],
    "skip_directives": ["job-directives-skip", "header-skip"],
    "setup": ["job-script-prologue", "env-extra"],
    "folder": ["log-directory", "shared-temp-directory"],
    "host": ["scheduler-options.host"],
    "interface": ["scheduler-options.interface", "interface"],
    "worker_interface": ["interface"],
    "port": ["scheduler-options.port"],
}
#: Keys all taken from one source, profile or site, as scheduler and workers must share a network.
_NETWORK = {"host", "interface", "worker_interface"}
#: Settings passed unchanged to dask-jobqueue, each with the profile keys that override it. Paths
#: and programs are shell text to dask-jobqueue, so `$TMPDIR` keeps its meaning.
_OPTIONS = {
    **{name: ["cores"] for name in ("job-cpu", "ncpus")},
    **{name: ["memory"] for name in ("job-mem", "mem")},
    "resource-spec": ["cores", "memory"],
    "python": ["python"],
    "local-directory": ["scratch"],
    "death-timeout": ["start_timeout"],
    **{name: [] for name in ("lsf-units", "shebang", "worker-extra-args")},
}


@dataclass
class JobqueueYaml:
    #: Values for the profile, and further arguments of the job class.
    keys: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    #: The full name of the setting behind each of `keys`.
    sources: dict[str, str] = field(default_factory=dict)
    #: Lines that tell the user which of Dask's settings were used, and which were not.
    report: list[str] = field(default_factory=list)


def site_configuration(system: str, given: Mapping[str, Any]) -> JobqueueYaml:
    """The settings from Dask's `jobqueue.SYSTEM` that fill in what the profile `given` omits."""
    from mimc_dist.execution.queues import jobqueue  # needs the extra

    usual, settings = jobqueue.defaults(system), jobqueue.configured(system)
    scheduler = settings.pop("scheduler-options", {})
    for name, value in scheduler.items() if isinstance(scheduler, dict) else ():
        settings[f"scheduler-options.{name}"] = value
    if "walltime" not in given and "walltime" in usual:
        settings.setdefault("walltime", usual["walltime"])
    closed = {*given, *(_NETWORK if {"host", "interface"} & set(given) else ())}
    if "scheduler-options.host" in settings:
        closed.add("interface")

    found, taken = JobqueueYaml(), {}
    for key, names in _KEYS.items():
        if key not in closed and (name := next((n for n in names if n in settings), None)):
            found.keys[key] = _converted(key, settings[name], system)
            found.sources[key], taken[name] = f"jobqueue.{system}.{name}", settings[name]
    for name, rivals in _OPTIONS.items():
        if name in settings and name in usual and closed.isdisjoint(rivals):
            found.options[name.replace("-", "_")] = taken[name] = settings[name]
    dropped = _yield_to_profile(found, given, system)

    if taken:
        listed = "; ".join(f"{name} = {value!r}" for name, value in taken.items())
        found.report.append(f"Taken from Dask's configuration, jobqueue.{system}: {listed}.")
    if unused := [name for name in settings if name not in taken] + dropped:
        found.report.append(
            f"Not taken from jobqueue.{system}, since the profile or mimc-dist settles them: "
            f"{', '.join(unused)}."
        )
    return found


def _yield_to_profile(found: JobqueueYaml, given: Mapping[str, Any], system: str) -> list[str]:
    """Remove and return the site's directives and worker options that override the profile."""
    dropped = []
    if isinstance(directives := found.keys.get("directives"), list):
        bookings = dict(SYSTEMS[system].bookings)
        if "skip_directives" in found.keys:  # A site that skips our memory gives its own.
            bookings.pop("memory", None)
        pattern = "|".join(bookings[key] for key in bookings if key in given)
        dropped = [each for each in directives if pattern and re.match(pattern, str(each))]
        kept = [str(each) for each in directives if each not in dropped]
        if "cores" in given:  # Grid Engine's environment is the site's, but its size is ours.
            kept = [re.sub(r"(?<=-pe )(\S+) +\S+", rf"\1 {given['cores']}", each) for each in kept]
        found.keys["directives"] = kept
    if "walltime" in given and (words := found.options.get("worker_extra_args")):
        text, lifetime = " ".join(map(str, words)), r"--lifetime(?:-stagger)?[= ]\S+"
        dropped += re.findall(lifetime, text)
        found.options["worker_extra_args"] = [re.sub(lifetime, "", text)]
    return dropped


def _converted(key: str, value: Any, system: str) -> Any:
    """A Dask setting in a profile's format, or unchanged for profile validation to judge."""
    if key == "walltime":
        return _walltime(str(value), system)
    if key in ("memory", "disk") and isinstance(value, int | float):
        return f"{value / 2**20:f}MB"
    if key == "directives" and isinstance(value, dict):
        return [f"{name} = {text}" for name, text in value.items()]
    if key == "setup" and isinstance(value, list):
        return [line for entry in value if entry for line in str(entry).splitlines()]
    return str(value) if key in ("queue", "account") else value


def _walltime(text: str, system: str) -> str:
    """A site's walltime as seconds, like "600s". Queues differ on short forms such as "10:00"."""
    days, _, clock = text.rpartition("-")
    parts = clock.split(":")
    if not all(part.isdecimal() for part in (days or "0", *parts)) or len(parts) > 3:
        return text
    units = (3600, 60, 1)[: len(parts)] if days else (3600, 60, 1)[-len(parts) :]
    if not days and len(parts) <= SYSTEMS[system].parts_to_minutes:
        units = (3600, 60)[-len(parts) :]
    seconds = sum(int(part) * unit for part, unit in zip(parts, units, strict=True))
    return f"{86400 * int(days or 0) + seconds}s"
