"""The scheme under JAX: one `jit`, a `scan` over pairs of steps, and float64."""

from collections.abc import Callable
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.peers.equations import Difference, fourier_matrices, spectrum_scale
from benchmarks.peers.numpy_scheme import DENSE_MODES

jax.config.update("jax_enable_x64", True)

#: JAX's generators. Each is tried, and the faster kept.
GENERATORS = ("threefry2x32", "rbg")


def _sine_coefficients(x: Any) -> Any:
    """The coefficients of sin(X), for rows of coefficients."""
    modes = x.shape[1]
    if modes <= DENSE_MODES:
        there, back = fourier_matrices(modes)
        return jnp.sin(x @ there.T) @ back.T
    scale = spectrum_scale(modes)
    scaled = x * scale
    real = jnp.concatenate([scaled[:, :1], scaled[:, 1::2]], axis=1)
    u = jnp.fft.irfft(
        jax.lax.complex(real, jnp.pad(scaled[:, 2::2], ((0, 0), (1, 1)))), norm="forward"
    )
    spectrum = jnp.fft.rfft(jnp.sin(u), norm="forward")
    parts = jnp.stack([spectrum.real, spectrum.imag], axis=2).reshape(len(x), -1)
    return jnp.concatenate([parts[:, :1], parts[:, 2:-1]], axis=1) / scale


def differences(difference: Difference, batch: int, normals: Callable[[Any], Any]) -> Any:
    """(samples, modes). `normals(j)` is the start's for j = 0, and then step j's."""
    zeta, shift = difference.variances**-0.5, difference.shift

    def advance(x: Any, stride: int, noise: Any) -> Any:
        modes = x.shape[1]
        factor = 1 + zeta[:modes] * jnp.pad(x[:, shift:], ((0, 0), (0, shift)))
        new = difference.gain(stride)[:modes] * x + factor * noise[:, :modes]
        if difference.is_linear:
            return new
        return new + difference.phi(stride)[:modes] * _sine_coefficients(x)

    def two_steps(states: list[Any], pair: Any) -> tuple[list[Any], None]:
        first, second = (difference.spread * normals(2 * pair + j) for j in (1, 2))
        both = difference.decay(1) * first + second
        return [
            advance(x, 2, both) if stride == 2 else advance(advance(x, 1, first), 1, second)
            for x, (_, stride, _) in zip(states, difference.solutions, strict=True)
        ], None

    start = difference.start * (normals(0) if difference.is_linear else jnp.ones((batch, 1)))
    states = [start[:, :modes] for _, _, modes in difference.solutions]
    states, _ = jax.lax.scan(two_steps, states, jnp.arange(difference.steps // 2))
    return sum(
        sign * jnp.pad(x, ((0, 0), (0, difference.modes - modes)))
        for x, (sign, _, modes) in zip(states, difference.solutions, strict=True)
    )


def prepare(difference: Difference, batch: int, generator: str) -> Callable[[], object]:
    """A function that draws a batch, and returns its mean and variance."""

    @jax.jit
    def moments(seed: int) -> tuple[Any, Any]:
        key, shape = jax.random.key(seed, impl=generator), (batch, difference.modes)
        values = differences(
            difference, batch, lambda j: jax.random.normal(jax.random.fold_in(key, j), shape)
        )
        return values.mean(axis=0), values.var(axis=0)

    seeds = count()
    return lambda: jax.block_until_ready(moments(next(seeds)))
