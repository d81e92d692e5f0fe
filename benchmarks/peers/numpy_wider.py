"""Burgers, the Anderson model and 2D Cahn-Hilliard in well-batched NumPy, by the same scheme.

States are (samples, modes). Each transform comes as a matrix product and as an FFT, on the
smallest grid that the scheme allows, and the benchmark keeps the faster.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mimc_dist.common.arrays import Floats, Integers

TIME, NU, SIGMA, EPS = 0.1, 0.05, 0.5, 0.2
#: Beyond this many points on an axis, a matrix is too slow to be worth trying.
MOST_DENSE = 1024


class Ring:
    """The Fourier basis of the unit interval, for an even number of modes."""

    def __init__(self, modes: int, dense: bool, dealiased: bool) -> None:
        self.modes, self.dense, self.top = modes, dense, modes // 2
        self.points = 3 * self.top + 1 if dense else fft.next_fast_len(3 * self.top + 1, real=True)
        self.points = self.points if dealiased else modes
        #: A wave of two points a period is all crests, and so counts double.
        self._last = 1 if dealiased else 2
        self.w = 2 * np.pi * ((np.arange(modes) + 1) // 2)
        self._slope = 2j * np.pi * np.arange(self.points // 2 + 1)
        if dense:
            spectra = self._spectrum(np.eye(modes))
            self._there, self._there_dx = self._values(spectra), self._values(self._slope * spectra)
            self._back = np.ascontiguousarray(self._there.T) / self.points
            self._back[:, -1] /= self._last

    def _spectrum(self, x: Floats) -> np.ndarray:
        spectrum = np.zeros((len(x), self.points // 2 + 1), complex)
        pairs = spectrum.view(float)
        np.multiply(x[:, 1:], np.sqrt(0.5), out=pairs[:, 2 : self.modes + 1])
        pairs[:, 0], pairs[:, self.modes] = x[:, 0], self._last * pairs[:, self.modes]
        return np.conj(spectrum, out=spectrum)

    def _values(self, spectrum: np.ndarray) -> Floats:
        return fft.irfft(spectrum, self.points, norm="forward")

    def values(self, x: Floats) -> Floats:
        return x @ self._there if self.dense else self._values(self._spectrum(x))

    def values_and_slope(self, x: Floats) -> tuple[Floats, Floats]:
        if self.dense:
            return x @ self._there, x @ self._there_dx
        spectrum = self._spectrum(x)
        return self._values(spectrum), self._values(self._slope * spectrum)

    def coefficients(self, values: Floats) -> Floats:
        if self.dense:
            return values @ self._back
        pairs = np.conj(fft.rfft(values, norm="forward")).view(float)
        x = pairs[:, 1 : self.modes + 1] * np.sqrt(2)
        x[:, 0], x[:, -1] = pairs[:, 0], x[:, -1] / self._last
        return x


class Square:
    """The cosine basis of the unit square. `factors` gives each mode's two wave numbers."""

    def __init__(self, factors: Integers, dense: bool, shape: tuple[int, ...] | None) -> None:
        self.dense, self.shape = dense, shape or tuple(factors.max(axis=0) + 1)
        self.w = np.pi * np.hypot(*factors.T)
        self._places = np.ravel_multi_index(tuple(factors.T), self.shape)
        self._x, self._y = (fft.idct(np.eye(n), norm="ortho") for n in self.shape)
        self._root = np.sqrt(np.prod(self.shape))

    def values(self, x: Floats) -> Floats:
        box = np.zeros((len(x), *self.shape))
        box.reshape(len(x), -1)[:, self._places] = x * self._root
        if self.dense:
            return self._x.T @ (box.reshape(-1, self.shape[1]) @ self._y).reshape(box.shape)
        return fft.idctn(box, axes=(1, 2), norm="ortho", overwrite_x=True)

    def coefficients(self, values: Floats) -> Floats:
        if self.dense:
            box = self._x @ (values.reshape(-1, self.shape[1]) @ self._y.T).reshape(values.shape)
        else:
            box = fft.dctn(values, axes=(1, 2), norm="ortho", overwrite_x=True)
        return box.reshape(len(values), -1)[:, self._places] / self._root


def _integral(rate: Floats, time: float) -> Floats:
    return np.where(rate != 0, -np.expm1(-rate * time) / np.where(rate != 0, rate, 1), time)


@dataclass
class Resolution:
    name: str
    space: Ring | Square
    steps: int

    def __post_init__(self) -> None:
        w, tau = self.space.w, TIME / self.steps
        rates = EPS**2 * w**4 - w**2 if self.name == "cahn-hilliard" else NU * w**2
        self.decay, self.phi = np.exp(-rates * tau), _integral(rates, tau)
        self.spread = np.sqrt(_integral(2 * rates, tau) / (1 + w**2 / 10))
        self.start, self.kick = 0.5 / np.arange(1, len(w) + 1) ** 2, -self.phi * w**2

    def step(self, x: Floats, xi: Floats) -> Floats:
        space = self.space
        if self.name == "anderson":
            u = space.values(x)
            u *= space.values(xi)
            change = space.coefficients(u)
            change *= SIGMA
        elif isinstance(space, Ring):
            u, slope = space.values_and_slope(x)
            u *= slope
            change = xi - self.phi * space.coefficients(u)
        else:
            u = space.values(x)
            bound = (1 + abs(u)) / -self.kick.min()
            change = space.coefficients(np.clip(u * u * u, -bound, bound))
            change *= self.kick
            change += xi
        change += self.decay * x
        return change


def difference(
    terms: list[tuple[int, Resolution]], batch: int, normals: Callable[[tuple[int, int]], Floats]
) -> Floats:
    """The signed sum of the solutions' final states. The first is the finest."""
    finest = terms[0][1]
    states = [np.tile(solution.start, (batch, 1)) for _, solution in terms]
    earlier = states[0]
    for step in range(finest.steps):
        xi = normals(states[0].shape)
        xi *= finest.spread
        has_coarse = step % 2 and terms[-1][1].steps < finest.steps
        both = finest.decay * earlier + xi if has_coarse else xi
        for j, (_, solution) in enumerate(terms):
            if solution.steps == finest.steps or step % 2:
                noise = xi if solution.steps == finest.steps else both
                states[j] = solution.step(states[j], noise[:, : states[j].shape[1]])
        earlier = xi
    total = states[0]
    for (sign, _), state in zip(terms[1:], states[1:], strict=True):
        total[:, : state.shape[1]] += sign * state
    return total
