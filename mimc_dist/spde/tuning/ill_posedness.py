"""The refusal of a linear part whose finest modes grow without bound, as in Hadamard's example."""

from itertools import product

import numpy as np

from mimc_dist.common.errors import InputError
from mimc_dist.spde.model.blocks import field_groups
from mimc_dist.spde.model.equation import MAX_MODES, Equation
from mimc_dist.spde.scheme.block_spectrum import along, spectral_bounds

#: Growth is unbounded if it rises by this factor when the finest wavenumber doubles.
_RISING = 1.1
#: The components from which the directions of the tested waves are made.
_COMPONENTS = (0.0, 0.3, 1.0)


def check_blocks(equation: Equation) -> None:
    """Refuse blocks whose rate of growth has no bound over the wave vectors."""
    basis = equation.basis
    w = basis.weyl(np.array(MAX_MODES)) * np.array([0.5, 1.0])
    directions = filter(any, product(_COMPONENTS, repeat=basis.dimensions * basis.has_space))
    for direction, group in product(directions, field_groups(equation)):
        coarse, fine = -spectral_bounds(group.generators(along(group, w, np.array(direction))))[0]
        if fine > max(_RISING * coarse, 0):
            key = list(group.fields.values())[-1].eigenvalues.key
            raise InputError(
                f"{key}: the linear part, with all of the linear terms in it, is ill-posed. It "
                "makes ever finer modes grow ever faster, so no solution exists. Check the signs "
                "of the highest derivatives: du = u_xx dt diffuses, and du = v dt with dv = u_xx "
                "dt is a wave."
            )
