"""A tuned script for the large cases: ETD-RK4, the two-thirds rule and plain Monte Carlo.

The stepper is that of Cox and Matthews, with the exact noise of each half step. It is written once,
for the array module `xp`, which is NumPy or JAX's.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np

#: The points on the contour whose mean gives the phi functions, after Kassam and Trefethen.
_CONTOUR = np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)


class Case(NamedTuple):
    """An equation on a periodic square or interval. Its quantity is `weight` x the mean of u^2."""

    length: float
    dimensions: int
    final_time: float
    #: The eigenvalues and the noise's variances, as functions of w^2.
    eigenvalues: Callable[[Any], Any]
    variances: Callable[[Any], Any]
    drift: Callable[["Script", Any], Any]
    start: Callable[..., Any] = lambda x, *_: 0 * x
    weight: float = 1.0


def _burgers(script: "Script", u: Any) -> Any:
    values = script.values(u)
    return -0.5j * script.w[0] * script.spectrum(values * values)


def _vorticity(script: "Script", q: Any) -> Any:
    """The advection of vorticity, in Basdevant's form, which takes four transforms."""
    (wx, wy), psi = script.w, q / np.where(script.w2 > 0, script.w2, np.inf)
    u, v = script.values(1j * wy * psi), script.values(-1j * wx * psi)
    return wx * wy * script.spectrum(v * v - u * u) + (wx**2 - wy**2) * script.spectrum(u * v)


def _cahn_hilliard(script: "Script", u: Any) -> Any:
    values = script.values(u)
    return -script.w2 * script.spectrum(values * values * values)


CASES = {
    "vortices": Case(
        *(2 * math.pi, 2, 5),
        lambda w2: 0.01 * w2,
        lambda w2: 0.2 * (w2 > 0) * np.exp(-w2 / 8),
        _vorticity,
        lambda x, y: np.cos(x) + np.sin(2 * y) + np.cos(x + y) / 2,
        0.5,
    ),
    "shock": Case(
        *(2 * math.pi, 1, 3),
        lambda w2: 0.02 * w2,
        lambda w2: 0.3 * (w2 > 0) * np.exp(-w2 / 8),
        _burgers,
        np.sin,
    ),
    "flame": Case(
        *(50, 1, 50), lambda w2: w2**2 - w2, lambda w2: 0.01 * (w2 > 0) * np.exp(-w2), _burgers
    ),
    "spinodal": Case(
        *(40, 2, 30), lambda w2: w2**2 - w2, lambda w2: 0.02 * w2 * np.exp(-w2 / 2), _cahn_hilliard
    ),
}


class Script:
    """The solver at one resolution. A state holds a row of Fourier coefficients for each sample."""

    def __init__(self, case: Case, points: int, steps: int, xp: Any = np) -> None:
        self.case, self.points, self.steps, self.xp = case, points, steps, xp
        self.top = top = (points - 1) // 3
        full = [np.fft.fftfreq(points, 1 / points)] * (case.dimensions - 1)
        self.numbers = np.meshgrid(*full, np.arange(top + 1.0), indexing="ij")
        self.kept = np.all(np.abs(self.numbers) <= top, axis=0)
        self.w = [2 * np.pi / case.length * number for number in self.numbers]
        self.w2 = sum(w**2 for w in self.w)
        self.rates, h = case.eigenvalues(self.w2), case.final_time / steps
        self.half, self.whole = np.exp(-self.rates * h / 2), np.exp(-self.rates * h)
        z = -h * self.rates[..., None] + _CONTOUR
        weights = (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
        )
        self.weights = [h * self.kept * each.mean(axis=-1).real for each in weights]
        self.noise_std = self.noise_over(h / 2)

    def noise_over(self, time: float) -> Any:
        """The standard deviation of each coefficient's real part, and of its imaginary part."""
        exponent = np.where(self.rates == 0, 1e-30, -2 * self.rates * time)
        variance = self.case.variances(self.w2) * time * np.expm1(exponent) / exponent
        # The inverse transform keeps only the Hermitian part of the first column, which is half.
        share = np.where(self.numbers[-1] == 0, 1.0, 0.5)
        return self.kept * np.sqrt(share * variance / self.case.length**self.case.dimensions)

    def values(self, u: Any) -> Any:
        if self.case.dimensions == 2:
            u = self.xp.fft.ifft(u, axis=-2, norm="forward")
        return self.xp.fft.irfft(u, self.points, norm="forward")

    def spectrum(self, values: Any) -> Any:
        u = self.xp.fft.rfft(values, norm="forward")[..., : self.top + 1]
        return self.xp.fft.fft(u, axis=-2, norm="forward") if self.case.dimensions == 2 else u

    def start(self, batch: int) -> Any:
        axes = [self.case.length * np.arange(self.points) / self.points] * self.case.dimensions
        one = self.kept * self.spectrum(self.case.start(*np.meshgrid(*axes, indexing="ij")))
        return self.xp.broadcast_to(one, (batch, *one.shape))

    def step(self, u: Any, first: Any, second: Any) -> Any:
        """One step, given the noise of its two halves."""
        (q, f1, f2, f3), drift = self.weights, self.case.drift
        at_u, midway = drift(self, u), self.half * u + first
        a = midway + q * at_u
        at_a = drift(self, a)
        at_b = drift(self, midway + q * at_a)
        at_c = drift(self, self.half * a + second + q * (2 * at_b - at_u))
        return self.half * midway + second + f1 * at_u + f2 * (at_a + at_b) + f3 * at_c

    def quantity(self, u: Any) -> Any:
        return self.case.weight * (self.values(u) ** 2).reshape(len(u), -1).mean(axis=1)


def in_numpy(case: Case, points: int, steps: int, batch: int) -> Callable[[], Any]:
    """A function that draws a batch of samples. Only the modes that have noise get normals."""
    script, rng = Script(case, points, steps), np.random.Generator(np.random.SFC64(0))
    noisy = script.noise_std > 1e-6 * script.noise_std.max()
    std, noise = script.noise_std[noisy], np.zeros((2, batch, *noisy.shape), complex)

    def draw() -> Any:
        u = script.start(batch)
        for _ in range(steps):
            noise[:, :, noisy] = std * rng.standard_normal((2, batch, 2 * len(std))).view(complex)
            u = script.step(u, *noise)
        return script.quantity(u)

    return draw


def in_jax(case: Case, points: int, steps: int, batch: int) -> Callable[[], Any]:
    """The same as one `jit` with a `scan` over the steps, in float64."""
    import jax

    jax.config.update("jax_enable_x64", True)
    script, seeds = Script(case, points, steps, jax.numpy), count()
    noisy = np.nonzero(script.noise_std > 1e-6 * script.noise_std.max())
    std = script.noise_std[noisy]

    def step(u: Any, key: Any) -> tuple[Any, None]:
        drawn = std * jax.lax.complex(*jax.random.normal(key, (2, 2, batch, len(std))))
        return script.step(
            u, *jax.numpy.zeros((2, *u.shape), complex).at[:, :, *noisy].set(drawn)
        ), None

    @jax.jit
    def draw(seed: int) -> Any:
        keys = jax.random.split(jax.random.key(seed), steps)
        return script.quantity(jax.lax.scan(step, script.start(batch), keys)[0])

    return lambda: np.asarray(draw(next(seeds)))
