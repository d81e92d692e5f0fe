"""A user's drift or quantity that takes the coefficients of the solution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError


@dataclass(frozen=True)
class CoefficientFunction:
    """A user's function of an array (samples, modes), with its mistakes explained.

    It never sees fewer than `least_modes`: pilots and sample paths that have fewer are padded with
    the zeros that their higher coefficients are.
    """

    key: str
    function: Callable[[Floats], Any]
    least_modes: int
    is_drift: bool

    def __call__(self, states: Floats) -> Floats:
        count, modes = states.shape
        given = np.zeros((count, max(modes, self.least_modes)))
        given[:, :modes] = states
        context = f"{self.key}: given coefficients of shape {given.shape} (samples, modes), it"
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(given)).astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(
                f"{context} failed with {type(error).__name__}: {error}. It must return real "
                "numbers for any number of samples and of modes. If it reads more than "
                f"{given.shape[1]} modes, set hierarchy.modes to as many as it reads."
            ) from error
        fits = result.shape == given.shape if self.is_drift else result.shape[:1] == (count,)
        if not fits or result.ndim > 2:
            wanted = "that same shape" if self.is_drift else "(samples,) or (samples, outputs)"
            raise InputError(f"{context} returned shape {result.shape}. It must return {wanted}.")
        return result[:, :modes] if self.is_drift else result
