"""What a user asks of a run, checked before anything starts."""

import math
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from mimc_dist.common.errors import InputError
from mimc_dist.estimator.samples.request import QuantityRequest
from mimc_dist.formula.parse import suggest

METHODS = ("mimc", "mlmc", "mc")
SCHEDULES = ("adaptive", "a-priori", "reduced")
CONFIDENCE = 0.95
#: The ways to reduce the variance of differences, besides the control variate.
REDUCTIONS = ("antithetic", "milstein", "quasi_random")
#: A bound on the order of a time stepper. The estimand says which orders it has.
_HIGHEST_ORDER = 16


def positive(key: str, given: object, example: str) -> float:
    given = given.item() if isinstance(given, np.generic) else given
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < given < math.inf:  # type: ignore[operator]
        raise InputError(f"{key}: {given!r} is not a positive number. Give one, such as {example}.")
    if not given <= 1e40 or float(given) < 1e-40:
        raise InputError(f"{key}: {given!r} is out of range. Give one from 1e-40 to 1e40.")
    return float(given)


def share(key: str, given: object, least: float, example: str) -> float:
    if not least <= (value := positive(key, given, example)) < 1:
        raise InputError(f"{key}: {value:g} is not between {least:g} and 1. Write {example}.")
    return value


def whole(key: str, given: object, least: int, most: int) -> int:
    if isinstance(given, float) and given.is_integer():  # as in samples=1e4
        given = int(given)
    if isinstance(given, bool) or not (isinstance(given, Integral) and least <= int(given) <= most):
        top = f"2^{most.bit_length() - 1}" if most.bit_count() == 1 and most > 2**16 else most
        raise InputError(f"{key}: {given!r} is not a whole number from {least} to {top}. Give one.")
    return int(given)


def one_of(key: str, given: object, choices: Sequence[str]) -> str:
    word = str(given).strip().lower().replace("_", "-")
    if word not in choices:
        hint = suggest(word, choices)
        raise InputError(f"{key}: {given!r} is not known.{hint} Use one of: {', '.join(choices)}.")
    return word


def chosen_seed(seed: int | None) -> int:
    return secrets.randbelow(2**32) if seed is None else whole("seed", seed, 0, 2**64 - 1)


def checked_order(order: object) -> int | None:
    return None if order is None else whole("order", order, 1, _HIGHEST_ORDER)


@dataclass
class Budget:
    """The seconds and the work that a whole study may take. Its clock starts when it is made."""

    max_time: float | None = None
    max_work: float | None = None
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        checked = Settings(None, 0, max_time=self.max_time, max_work=self.max_work)
        self.max_time, self.max_work = checked.max_time, checked.max_work

    def left(self, work_done: float, share: float = 1.0) -> dict[str, Any] | None:
        """A `share` of the remaining budget, as `max_time` and `max_work`; None if used up."""
        spent = {"max_time": time.monotonic() - self.started, "max_work": work_done}
        given = {key: limit for key in spent if (limit := getattr(self, key))}
        left = {key: share * (limit - spent[key]) for key, limit in given.items()}
        return left if all(each > 0 for each in left.values()) else None


@dataclass
class Settings:
    """A run's tolerances, seed, method, schedule, budget and variance reductions."""

    tol: float | None
    seed: int
    method: str = "mimc"
    schedule: str = "adaptive"
    control_variate: bool = True
    max_time: float | None = None
    max_work: float | None = None
    kappa: float | None = None
    nu: float | None = None
    weak_rates: Sequence[float] | None = None
    rel_tol: float | None = None
    confidence: float = CONFIDENCE
    antithetic: bool = False
    milstein: bool = False
    quasi_random: bool = False
    #: The order of the time stepper, or None to let pilots choose it.
    order: int | None = None

    @property
    def has_budget(self) -> bool:
        return bool(self.max_time or self.max_work)

    @property
    def may_reduce(self) -> bool:
        """Whether variance `REDUCTIONS` apply: only to adaptive MIMC and adaptive MLMC."""
        return self.schedule == "adaptive" and self.method != "mc"

    def serving(self, request: QuantityRequest) -> QuantityRequest:
        """A quantity's request, with the run's tolerances if it has none of its own."""
        served = replace(request, tol=self.tol, rel_tol=self.rel_tol)
        return request if request.has_tolerance else served

    def __post_init__(self) -> None:
        if self.tol is not None:
            self.tol = positive("tol (the tolerance)", self.tol, "1e-3")
        if self.rel_tol is not None:
            self.rel_tol = share("rel_tol", self.rel_tol, 0.0, "0.01 for 1%")
        self.confidence = share("confidence", self.confidence, 0.5, "0.95 for 95%")
        self.method = one_of("method", self.method, METHODS)
        self.schedule = one_of("schedule", self.schedule, SCHEDULES)
        self.control_variate = bool(self.control_variate) and self.schedule == "adaptive"
        for key in REDUCTIONS:
            setattr(self, key, bool(getattr(self, key)) and self.may_reduce)
        self.order = checked_order(self.order)
        if self.order not in (None, 1) and self.schedule != "adaptive":
            raise InputError(
                "order: the paper's schedules are for its scheme, which has order 1. "
                "Leave it out, or use the adaptive schedule."
            )
        for key, example in {"max_time": "60", "max_work": "1e9", "kappa": "1", "nu": "2"}.items():
            if (given := getattr(self, key)) is not None:
                setattr(self, key, positive(key, given, example))
        if self.kappa and self.kappa >= 2:
            raise InputError(
                f"kappa: the theory covers 0 < kappa < 2, not {self.kappa:g}. Try 1.99."
            )
        if self.weak_rates is not None:
            if np.shape(self.weak_rates) != (2,):
                raise InputError("weak_rates: give two numbers, for time and for space.")
            self.weak_rates = [positive("weak_rates", rate, "1") for rate in self.weak_rates]
            if self.schedule == "adaptive":
                raise InputError(
                    "weak_rates: the adaptive schedule measures them. "
                    "Leave them out, or choose the a-priori schedule."
                )
        if self.schedule == "reduced" and self.method != "mimc":
            raise InputError("schedule: reduced exists for method mimc only. Use a-priori.")
