"""Exact answers for linear equations, from their first and second moments.

They use the problem's eigenvalues and variances, and nothing of the solver.
"""

import numpy as np
from reference_scheme import integral_of_decay


def mixed_difference_moments(equation, steps, modes, index):
    """(E Delta, E |Delta|^2) of the field, for f = c u and at most one linear term of noise.

    Each mode carries six numbers: the solutions (fine and coarse in time, with all or half of the
    modes), and the two coarse ones' noise from the first half of their step. A step is linear
    in them, and its noise factor is linear in those of mode k + shift, so the moments close.
    """
    steps, modes = steps << index[0], modes << index[1]
    tau, spectrum = equation.final_time / steps, equation.spectrum(modes)
    rates, slope = spectrum.eigenvalues, equation.affine_slope
    shift = equation.noise_terms[0].shift if equation.noise_terms else 0
    zeta = sum(spectrum.coefficients) + np.zeros(modes)
    noise = spectrum.variances * integral_of_decay(2 * rates, tau)
    fine, coarse = (
        np.exp(-rates * t) + slope * integral_of_decay(rates, t) for t in (tau, 2 * tau)
    )
    has_mode = np.arange(modes)[:, None] < np.array([modes, modes // 2] * 3)

    # Number 6 is the constant 1, so that one matrix holds the means as well.
    gains, weights = np.zeros((2, modes, 7, 7)), np.zeros((2, modes, 7))
    for j in (0, 1):
        gains[:, :, j, j], weights[:, :, j] = fine, 1
        gains[0, :, 2 + j, 2 + j], weights[0, :, 4 + j] = 1, np.exp(-rates * tau)
        gains[1, :, 2 + j, 2 + j], gains[1, :, 2 + j, 4 + j], weights[1, :, 2 + j] = coarse, 1, 1
    gains[:, :, 6, 6] = 1
    weights[:, :, :6] *= has_mode
    factor = np.zeros((modes, 7, 7))
    factor[:, :6, 6], factor[:, range(6), [0, 1, 2, 3, 2, 3]] = 1, zeta[:, None]

    live = np.pad(has_mode[:, :4], ((0, 0), (0, 3))).astype(float)
    start = spectrum.start_mean[:, None] * live + np.eye(7)[6]
    moments = start[:, :, None] * start[:, None]
    moments += spectrum.start_std[:, None, None] ** 2 * live[:, :, None] * live[:, None]
    beyond = np.tile(np.diag(np.eye(7)[6]), (shift, 1, 1))
    for step in range(steps):
        gain, kick = gains[step % 2], weights[step % 2, :, :, None] * factor
        shifted = np.concatenate([moments, beyond])[shift:]
        moments = gain @ moments @ gain.mT + noise[:, None, None] * (kick @ shifted @ kick.mT)
    in_time, in_space = index[0] > 0, index[1] > 0
    signs = np.array([1, -1 * in_space, -1 * in_time, in_time * in_space, 0, 0, 0])
    return moments[:, 6] @ signs, float((moments @ signs @ signs).sum())


def discrete_energy(equation, steps, modes):
    """E |X(T)|^2 of the scheme itself, for f = c u, additive noise and a start at 0."""
    tau, spectrum = equation.final_time / steps, equation.spectrum(modes)
    rates = spectrum.eigenvalues
    loss = integral_of_decay(rates, tau) * (rates - equation.affine_slope)  # 1 - gain
    history = -np.expm1(steps * np.log(np.maximum((1 - loss) ** 2, 1e-300))) / (loss * (2 - loss))
    return float((spectrum.variances * integral_of_decay(2 * rates, tau) * history).sum())
