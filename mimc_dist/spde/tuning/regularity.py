"""The regularity and well-posedness of an equation, from its formulas at high mode numbers."""

import math
from typing import NamedTuple

import numpy as np

from mimc_dist.common.arrays import Floats
from mimc_dist.common.errors import InputError
from mimc_dist.formula.formula import Formula
from mimc_dist.formula.tree import Node, evaluate
from mimc_dist.spde.model.basis import COORDINATES
from mimc_dist.spde.model.equation import Equation, ModeParameters
from mimc_dist.spde.model.quantity import Quantity
from mimc_dist.spde.scheme.block_spectrum import BlockSpectrum
from mimc_dist.spde.scheme.projection import project
from mimc_dist.spde.tuning.differentiability import FieldDifferentiability, LinearOrders
from mimc_dist.spde.tuning.ill_posedness import check_blocks

_SMOOTHEST = 1.99  # The theory needs kappa < 2.
#: Exponents come from windows of `_WINDOW` modes near k = `_FAR`, or `_NEARER` if that overflows.
_WINDOW, _FAR, _NEARER = 64, 2**20, 2**12
#: The weak order in space of sums over a grid, however smooth the solution.
_GRID_RATE = 2.0
#: The accuracy of exponents that are estimated at finite mode numbers.
_ACCURACY = 0.001
#: No weak rate is taken to be slower than this before it is measured.
_SLOWEST = 0.25
_GROWS = (
    "it is still negative at the finest modes, which would all grow. Only finitely many may be "
    'negative. Check its sign, since the equation is du = -A u dt and diffusion is "w^2", and put '
    "a constant growth rate in f."
)
_GROWS_TYPED = (
    "its linear part makes all of the finest modes grow, so no solution exists. Check the sign of "
    "its highest derivative: u_xx damps them, and so does -u_xxxx."
)


class Regularity(NamedTuple):
    """The paper's exponents: lambda_k grows as k^nu, and X lies in the space H^kappa.

    The variance that the noise leaves beyond N modes falls as N^-`noise_rate`.
    """

    kappa: float
    nu: float
    noise_rate: float

    @property
    def balance(self) -> float:
        """MLMC's mode doublings for each step doubling, from M^min(1, kappa) = N^(kappa nu)."""
        return min(max(1 / max(max(self.kappa, 1) * self.nu, 1e-9), 0.25), 2.0)


def growth(values: Floats) -> float:
    """The exponent p in |values| ~ k^p, from two windows of mode numbers a factor 2 apart."""
    low, high = (float(half.mean()) for half in np.split(np.abs(values), 2))
    return math.log2(high / low) if low > 0 and high > 0 else -math.inf


def _windows(rank: int) -> Floats:
    return np.concatenate([centre + np.arange(-_WINDOW, 0.0) for centre in (rank // 2, rank)])


def far_spectrum(equation: Equation) -> ModeParameters:
    try:
        return equation.spectrum_at(_windows(_FAR))
    except InputError:  # A formula may overflow out there and still serve every real run.
        return equation.spectrum_at(_windows(_NEARER))


def _linear_exponents(equation: Equation, far: ModeParameters) -> list[tuple[float, float]]:
    """Each field's `Regularity.nu` and `Regularity.noise_rate`."""
    rates, variances = (each.reshape(-1, len(equation.fields)).T for each in far[:2])
    if not equation.has_blocks:
        pairs = zip(rates, variances / (1e-9 + abs(rates)), strict=True)
        return [(max(growth(own), 0.0), -growth(left) - 1) for own, left in pairs]
    blocks, dimensions = BlockSpectrum.of(equation), equation.basis.dimensions
    left = 2 * blocks.noise_orders / dimensions - [growth(each) for each in variances]
    return list(zip(blocks.order("speed") / dimensions, left.min(axis=1) - 1, strict=True))


def _start_rate(equation: Equation, far: ModeParameters, j: int) -> float:
    """The power of N by which the energy of field j's start falls, beyond N modes."""
    field = equation.fields[j]
    rate = -growth((far.start_mean**2 + far.start_std**2)[j :: len(equation.fields)]) - 1
    if field.start is not None:
        energy = project(equation.typical(field.start), field.basis, equation).leading(2048) ** 2
        low, high = energy[256:512].sum(), energy[1024:].sum()
        if high > 1e-20 * energy.sum() and low > high:
            rate = min(rate, math.log2(low / high) / 2)
    return rate


def _lasting_start_rate(equation: Equation) -> float:
    """The least `_start_rate` that the starts leave in fields whose blocks never smooth them."""
    if not equation.has_blocks:
        return math.inf
    blocks, far = BlockSpectrum.of(equation), far_spectrum(equation)
    own = [_start_rate(equation, far, j) for j in range(len(equation.fields))]
    left = 2 * blocks.noise_orders / equation.basis.dimensions + own
    return float(
        left[blocks.is_observed & (blocks.order("decay") < _SLOWEST)].min(initial=math.inf)
    )


def exponents(equation: Equation) -> list[Regularity]:
    """Each field's regularity exponents, from its own A, noise and initial condition alone."""
    found, fields, whole = [], len(equation.fields), far_spectrum(equation)
    for j, (nu, noise_rate) in enumerate(_linear_exponents(equation, whole)):
        variances = whole.variances[j::fields]
        scale = max(nu, 1e-9)
        bounds = [_SMOOTHEST, noise_rate / scale]
        bounds += [1 - 2 * growth(zeta * np.sqrt(variances)) / scale for zeta in whole.coefficients]
        start_rate = _start_rate(equation, whole, j)
        if start_rate > 0.01:  # A rougher start is outside the theory, but A smooths it at once.
            bounds.append(start_rate / scale)
        # Rounded, so that 0.99998 from a finite rank lands in the theorems' regime for 1.
        found.append(Regularity(round(min(bounds), 3), round(nu, 3), round(min(noise_rate, 99), 3)))
    return found


def smoothness_of(equation: Equation) -> FieldDifferentiability:
    """The fields' differentiability, as orders in w: `dimensions` times the exponents in k."""
    return _differentiability(equation).with_roughness()


def _differentiability(equation: Equation) -> FieldDifferentiability:
    dimensions, each = equation.basis.dimensions, exponents(equation)
    w = equation.basis.weyl(_windows(_FAR))

    def order(symbol: Node) -> float:
        return dimensions * growth(np.broadcast_to(evaluate(symbol, {"w": w}), w.shape))

    damping = [dimensions * field.nu for field in each]
    orders = LinearOrders(damping, np.where(np.eye(len(each)), damping, math.inf))
    if equation.has_blocks:
        blocks = BlockSpectrum.of(equation)
        orders = LinearOrders(blocks.order("decay").tolist(), blocks.drift_orders)
    rates = [dimensions * f.noise_rate / 2 for f in each]
    return FieldDifferentiability(equation, orders, rates, order)


def _rate_of_coefficients(equation: Equation) -> float:
    """The weak rate in space that walls, random fields and diffusivities that jump leave."""
    rates, dimensions = [math.inf], equation.basis.dimensions
    for series in equation.random_fields:
        rates.append(-growth(series.variances(**equation.basis.far_variables(_windows(_FAR)))) - 1)
    for field in equation.fields:
        rates += [1 / dimensions for each in field.diffusivities if each.tree.jumps_in(COORDINATES)]
        rates += [_GRID_RATE / dimensions] * bool(field.diffusions or field.lifting or field.noises)
    return min(rates)


def regularity(equation: Equation) -> Regularity:
    """An equation's kappa and nu. Outside the theorems they balance time and space weak errors."""
    each = exponents(equation)
    if equation.is_the_papers:
        return each[0]
    smoothness, per_rank = smoothness_of(equation), 2 / equation.basis.dimensions
    noise_rate = min(per_rank * smoothness.roughest, _rate_of_coefficients(equation))
    kappa = min(per_rank * smoothness.of_fields / max(*(field.nu for field in each), 1e-9), 1.0)
    return Regularity(kappa, min(noise_rate, _GRID_RATE) / kappa, noise_rate)


def _weak_time_rate(equation: Equation, regularity: Regularity) -> float:
    """The weak order in time: up to the stepper's, if all is smooth and the noise is additive.

    Formulas in t are averaged over each step, which gives a stiff mode only order 1.
    """
    drifts = [field.drift.tree for field in equation.fields if field.drift]
    is_smooth = not (equation.depends_on_time or any(f.jumps_in(f.fields) for f in drifts))
    is_plain, most = equation.noises and equation.basis.has_space, _undamped_rate(equation)
    if equation.stiff_error:
        return min(max(regularity.kappa, _SLOWEST), most)
    if not is_smooth or is_plain or equation.has_multiplicative_g or equation.noise_terms:
        return min(1.0, most)
    return min(float(equation.stepper.weak_order), 1 + regularity.kappa, most)


def _undamped_order(equation: Equation) -> float:
    """The highest order in w of the frequency of waves that are not damped; 0 if there are none."""
    if not (equation.has_blocks and equation.basis.has_space):
        return 0.0
    blocks = BlockSpectrum.of(equation)
    return float((blocks.order("speed") * (blocks.order("decay") < _SLOWEST)).max())


def has_inexact_waves(equation: Equation) -> bool:
    """Whether a step has an error in waves that nothing damps."""
    return _undamped_order(equation) > _SLOWEST and bool(
        equation.noises or not equation.is_exact_in_blocks
    )


def _undamped_rate(equation: Equation) -> float:
    """The rate at which shorter steps leave less energy in waves that turn too fast to follow.

    Nothing damps those, and a step averages away what the rest of the drift does to them.
    """
    if not has_inexact_waves(equation):
        return math.inf
    dimensions = equation.basis.dimensions
    left = min(2 * smoothness_of(equation).roughest / dimensions, _lasting_start_rate(equation))
    return max(left * dimensions / _undamped_order(equation), _SLOWEST)


def weak_rates(
    equation: Equation, regularity: Regularity, quantity: Quantity
) -> tuple[float, float]:
    """The expected weak rates in time and space. A mean's bias follows the omitted variance.

    A maximum's bias follows the standard deviation: of omitted modes, and of a step's path.
    """
    kappa, _, noise_rate = regularity
    time_rate = _weak_time_rate(equation, regularity)
    space_rate = min(max(noise_rate, _SLOWEST), 2.0)
    if equation.is_affine and equation.is_the_papers and quantity.is_linear:
        space_rate = 3.0 if quantity.is_field else 2.0  # A number can also change its sign.
    is_pointwise = quantity.form in ("field", "points", "max")
    left = _lasting_start_rate(equation)
    space_rate = min(space_rate, max((left - 1) / 2 if is_pointwise else left, 2 * _SLOWEST))
    if quantity.follows_the_path and equation.is_random:
        is_rough = is_pointwise and equation.basis.has_space
        time_rate = min(max(kappa / 2, _SLOWEST), 0.5) if is_rough else 0.5
    if quantity.form == "max" or (quantity.follows_the_path and is_pointwise):
        space_rate = min(max(noise_rate / 2, _SLOWEST), 2 / equation.basis.dimensions)
    elif quantity.form == "integral" and quantity.jumps:
        space_rate = min(space_rate, 1 / equation.basis.dimensions)
    return time_rate, space_rate


def check_well_posed(equation: Equation) -> None:
    equation.spectrum(2**12)
    far, count = far_spectrum(equation), len(equation.fields)
    if equation.has_blocks:
        check_blocks(equation)
    for j, field in enumerate(() if equation.has_blocks else equation.fields):
        if equation.basis.has_space and (far.eigenvalues[j::count] < 0).any():
            key = field.eigenvalues.key
            raise InputError(f"{key}: {_GROWS_TYPED if key.startswith('equation') else _GROWS}")
    _differentiability(
        equation
    )  # What is outside the method is refused as such, whatever its noise.
    for j, (field, own) in enumerate(zip(equation.fields, exponents(equation), strict=True)):
        noises = _far_noises(equation, j, far)
        if own.noise_rate <= _ACCURACY and equation.has_blocks:
            _refuse_rough_waves(equation, j, far)
        elif own.noise_rate <= _ACCURACY:
            raise InputError(
                f"{max(noises, key=lambda each: each[1])[0]}: this noise is too rough for a "
                f"solution {field.name} to exist, because the sum of variances / eigenvalues "
                "diverges (as for white noise in 2 or 3 dimensions, or in a field that does not "
                "diffuse). Colour the noise with variances that decay faster, such as "
                f'"1 / (1 + {"lambda" if own.nu and not field.diffusions else "w^4"})", or give it '
                'a covariance, such as "exp(-r / 0.1)".'
            )
        for key, exponent, g in noises if equation.is_stratonovich else ():
            if exponent > -1 - _ACCURACY and g and g.tree.fields:
                raise InputError(
                    f"{key}: Stratonovich noise needs variances with a finite sum, which white "
                    "noise has not. Give variances that decay faster, or read the noise as "
                    'calculus = "ito".'
                )
    smoothness_of(equation)


def _refuse_rough_waves(equation: Equation, j: int, far: ModeParameters) -> None:
    """Refuse the noise that leaves field j no function, unless that field need be none."""
    blocks, count = BlockSpectrum.of(equation), len(equation.fields)
    if blocks.is_observed[j]:
        noises = [each for i in range(count) for each in _far_noises(equation, i, far)]
        raise InputError(
            f"{max(noises, key=lambda each: each[1])[0]}: this noise is too rough for a solution "
            f"{equation.fields[j].name} to exist, because the variances that it leaves in the "
            "modes have no finite sum. So it is for white noise, unless it drives diffusion or a "
            "wave's velocity in one dimension. Give variances that decay faster, such as "
            '"1 / (1 + w^4)", or a covariance, such as "exp(-r^2 / 0.1)".'
        )


def _far_noises(
    equation: Equation, j: int, far: ModeParameters
) -> list[tuple[str, float, Formula | None]]:
    """Field j's noises: the key of each, the exponent in k of its variances, and its factor."""
    field, given = equation.fields[j], equation.basis.far_variables(_windows(_NEARER))
    own = field.variances.key, growth(far.variances[j :: len(equation.fields)]), field.g
    others = ((equation.series_of(noise).felt, g) for noise, g in field.noises)
    additive = [(each.variances, None) for each in equation.additive_noises if j in each.factors]
    return [(felt.key, growth(felt(**given)), g) for felt, g in (*others, *additive)] or [own]
