"""Split-step Fourier scripts in NumPy, as one would write them for two of tests/cases/waves.

Each takes `normals(shape)` for its noise, and returns one row of results for each sample.
"""

from collections.abc import Callable

import numpy as np

from mimc_dist.common.arrays import Floats

Normals = Callable[[tuple[int, ...]], Floats]


def soliton(steps: int, modes: int, samples: int, normals: Normals) -> Floats:
    """Strang's splitting. The cubic term and the noise turn the phase, which is exact."""
    tau, x = 2 / steps, 32 * (np.arange(modes) / modes - 0.5)
    k = 2 * np.pi * np.fft.fftfreq(modes, 32 / modes)
    half = np.exp(-0.25j * tau * k**2)
    c = np.tile(half * np.fft.fft(np.exp(1j * np.pi * x / 8) / np.cosh(x)), (samples, 1))
    for step in range(steps):
        u = np.fft.ifft(c)
        u *= np.exp(1j * (tau * (u.real**2 + u.imag**2) + 0.5 * tau**0.5 * normals((samples, 1))))
        c = np.fft.fft(u) * (half**2 if step < steps - 1 else half)
    return np.asarray((c @ np.exp(1j * np.outer(k, [16, 17]))).real / modes)


def damped_phi4(steps: int, modes: int, samples: int, normals: Normals) -> Floats:
    """The BAOAB splitting of Langevin dynamics, with the exact wave in place of free flight."""
    tau, k = 12 / steps, 2 * np.pi * np.arange(modes // 2 + 1)
    cos, sinc, kept = np.cos(k * tau / 2), tau / 2 * np.sinc(k * tau / 2 / np.pi), np.exp(-2 * tau)
    spread = np.sqrt((1 - kept**2) / 2 * np.where(k > 0, 0.5, 1))
    u, v = np.zeros((2, samples, len(k)), complex)
    for _ in range(steps):
        values = np.fft.irfft(u, modes, norm="forward")
        v += tau * np.fft.rfft(values - values * values * values, norm="forward")
        u, v = cos * u + sinc * v, cos * v - k**2 * sinc * u
        v = kept * v + spread * normals((samples, len(k), 2)).view(complex)[..., 0]
        u, v = cos * u + sinc * v, cos * v - k**2 * sinc * u
    return np.asarray((np.fft.irfft(u, modes, norm="forward") ** 2).mean(axis=1, keepdims=True))
