"""Time steppers: explicit exponential Runge-Kutta methods, each given by its tableau.

For dx = (-lambda x + F(x)) dt + noise, a step of length h starts from U_0 = x. Stage i, at the
node c, is

    U_i = exp(-c h lambda) x + c h sum_{j < i} a_ij F(U_j) + E[noise up to c h | the step's noise]
    a_ij = sum_k weights[j][k] phi_{k+1}(-c h lambda)

and the last stage is the result. The phi functions are those of `scheme/propagator.py`. Both back
ends and the dense output carry out whatever stages a stepper has.
"""

from typing import NamedTuple

#: The highest phi function that a tableau may use.
MAX_PHI = 3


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


#: The paper's stepper, used by the a-priori schedules. Adaptive runs take the highest-order one.
EULER = "exponential Euler"
STEPPERS = {EULER: Stepper((RungeKuttaStage(1, ((1,),)),), order=1, weak_order=1, stability=2)}
