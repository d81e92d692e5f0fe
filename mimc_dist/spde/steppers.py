"""Time steppers: explicit exponential Runge-Kutta methods, each given by its tableau.

For dx = (-lambda x + F(x)) dt + noise, a step of length h starts from U_0 = x. Stage i, at the
node c, is

    U_i = exp(-c h lambda) x + c h sum_{j < i} a_ij F(U_j) + xi(c h)
    a_ij = sum_k weights[j][k] phi_{k+1}(-c h lambda)

and the last stage is the result. The phi functions and the stochastic convolution xi are those of
`scheme/propagator.py`. At the nodes 1/2 and 1, xi is exact; at any other it is its mean, given the
whole step's. Both back ends and the dense output carry out whatever stages a stepper has.
"""

from typing import NamedTuple

#: The highest phi function that a tableau may use.
MAX_PHI = 3
#: The one node inside a step at which the noise is drawn, by a Brownian bridge.
MIDPOINT = 0.5


class RungeKuttaStage(NamedTuple):
    """A row of a tableau: its node, and for each earlier drift the weights of phi_1, phi_2, ..."""

    node: float
    weights: tuple[tuple[float, ...], ...]


class Stepper(NamedTuple):
    """A time stepper: its tableau, its orders of convergence and its stability."""

    stages: tuple[RungeKuttaStage, ...]
    #: The deterministic order, and the weak order under additive noise (other noise gives 1).
    order: int
    weak_order: int
    #: The stability limit: the stepper is stable for F(x) = -s x while h s is below this.
    stability: float

    @property
    def has_midpoint_noise(self) -> bool:
        """Whether a stage needs the noise of half a step, and so a second normal for each mode."""
        return any(stage.node == MIDPOINT for stage in self.stages)


#: The paper's stepper, which the a-priori schedules keep.
EULER = "exponential Euler"
STEPPERS = {
    EULER: Stepper((RungeKuttaStage(1, ((1,),)),), order=1, weak_order=1, stability=2),
    # The method of Cox and Matthews, which is Heun's where lambda = 0.
    "ETD-RK2": Stepper(
        (RungeKuttaStage(1, ((1,),)), RungeKuttaStage(1, ((1, -1), (0, 1)))),
        order=2,
        weak_order=2,
        stability=2,
    ),
    # Krogstad's method, which is the classical one where lambda = 0. Unlike the others, it is
    # stable on the imaginary axis, and so for advection.
    "ETD-RK4": Stepper(
        (
            RungeKuttaStage(0.5, ((1,),)),
            RungeKuttaStage(0.5, ((1, -2), (0, 2))),
            RungeKuttaStage(1, ((1, -2), (0,), (0, 2))),
            RungeKuttaStage(1, ((1, -3, 4), (0, 2, -4), (0, 2, -4), (0, -1, 4))),
        ),
        order=4,
        weak_order=2,
        stability=2.78,
    ),
}
