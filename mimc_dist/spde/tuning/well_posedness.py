"""The check that an equation is well posed, and that the scheme can hold it."""

from mimc_dist.common.errors import InputError
from mimc_dist.spde.model.equation import Equation
from mimc_dist.spde.tuning.regularity import exponents, far_spectrum, growth, smoothness_of

#: Exponents that are read at a finite rank are right to about this.
_ACCURACY = 0.001


def check_well_posed(equation: Equation) -> None:
    equation.spectrum(2**12)
    far, count = far_spectrum(equation), len(equation.fields)
    for j, (field, own) in enumerate(zip(equation.fields, exponents(equation), strict=True)):
        if (far.eigenvalues[j::count] < 0).any():
            raise InputError(
                f"{field.eigenvalues.key}: it is still negative at the finest modes, which would "
                "all grow. Only finitely many may be negative. Check its sign, since the equation "
                'is du = -A u dt and diffusion is "w^2", and put a constant growth rate in f.'
            )
        if own.noise_rate <= _ACCURACY:
            raise InputError(
                f"{field.variances.key}: this noise is too rough for a solution to exist, because "
                "the sum of variances / eigenvalues diverges (as for white noise in 2 or 3 "
                "dimensions). Colour the noise with variances that decay faster, such as "
                f'"1 / (1 + {"lambda" if own.nu else "w^4"})".'
            )
        if equation.is_stratonovich and growth(far.variances[j::count]) > -1 - _ACCURACY:
            raise InputError(
                f"{field.variances.key}: Stratonovich noise needs variances with a finite sum, "
                "which white noise has not. Give variances that decay faster, or read the noise "
                'as calculus = "ito".'
            )
    smoothness_of(equation)
