"""The scheme in NumPy and SciPy: batched, in place, with the fastest generator and transforms."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from benchmarks.peers.equations import Difference, fourier_matrices, spectrum_scale
from mimc_dist.common.arrays import Floats

#: Up to this many modes a matrix product beats the FFT, and samples are the contiguous axis.
DENSE_MODES = 64


class _Solution:
    """Arrays are (modes, samples)."""

    def __init__(self, difference: Difference, stride: int, modes: int, like: Floats) -> None:
        self.difference, self.stride, self.modes = difference, stride, modes
        self.x, self.scratch = np.empty_like(like[:modes]), np.empty_like(like[:modes])
        self.gain, self.kick = (f(stride)[:modes, None] for f in (difference.gain, difference.phi))
        self.zeta = difference.variances[: modes - difference.shift, None] ** -0.5
        if difference.modes <= DENSE_MODES:
            self.there, back = fourier_matrices(modes)
            self.back = self.kick * back
        else:
            self.scale = spectrum_scale(modes)
            self.weight = self.kick[:, 0] / self.scale
            self.spectrum = np.zeros((like.shape[1], modes + 2))

    def _nonlinear_part(self) -> Floats:
        if self.difference.modes <= DENSE_MODES:
            u = self.there @ self.x
            return self.back @ np.sin(u, out=u)
        spectrum = self.spectrum
        np.multiply(self.x.T, self.scale, out=spectrum[:, 1:-1])
        spectrum[:, 0], spectrum[:, 1] = spectrum[:, 1], 0
        u = scipy.fft.irfft(spectrum.view(complex), norm="forward")
        parts = scipy.fft.rfft(np.sin(u, out=u), norm="forward").view(float)
        parts[:, 1] = parts[:, 0]
        return np.multiply(parts[:, 1:-1], self.weight, out=u).T

    def advance(self, noise: Floats) -> None:
        x, shift = self.x, self.difference.shift
        coupled = np.multiply(x[shift:], self.zeta, out=self.scratch[:-shift])
        coupled *= noise[: self.modes - shift]
        drift = None if self.difference.is_linear else self._nonlinear_part()
        x *= self.gain
        x += noise[: self.modes]
        x[:-shift] += coupled
        if drift is not None:
            x += drift


def prepare(
    difference: Difference, batch: int, fill: Callable[[Floats], object] | None = None
) -> Callable[[], Floats]:
    """A function that draws (samples, modes) differences. `fill` supplies the normals, if given."""
    rng = np.random.Generator(np.random.SFC64(0))
    fill = fill or (lambda out: rng.standard_normal(out=out))
    order = "C" if difference.modes <= DENSE_MODES else "F"
    noises = [np.empty((difference.modes, batch), order=order) for _ in range(2)]
    solutions = [(s, _Solution(difference, *size, noises[0])) for s, *size in difference.solutions]
    start, spread, decay = (
        a[:, None] for a in (difference.start, difference.spread, difference.decay(1))
    )

    def draw() -> Floats:
        first, second = noises
        if difference.is_linear:
            fill(first)
        for _, solution in solutions:
            modes = solution.modes
            solution.x[:] = start[:modes] * first[:modes] if difference.is_linear else start[:modes]
        for _ in range(difference.steps // 2):
            for noise in noises:
                fill(noise)
                np.multiply(noise, spread, out=noise)
                for _, solution in solutions:
                    if solution.stride == 1:
                        solution.advance(noise)
            if difference.index[0]:
                first *= decay
                first += second
                for _, solution in solutions:
                    if solution.stride == 2:
                        solution.advance(first)
        total = solutions[0][1].x
        for sign, solution in solutions[1:]:
            total[: solution.modes] += sign * solution.x
        return total.T

    return draw
