"""Steppers of higher order: the ETD-RK2 of Cox and Matthews, and the ETD-RK4 of Krogstad."""

from mimc_dist.spde.steppers import RungeKuttaStage, Stepper

ETD_RK2 = Stepper(
    (RungeKuttaStage(1, ((1,),)), RungeKuttaStage(1, ((1, -1), (0, 1)))),
    order=2,
    weak_order=2,
    stability=2,
)
ETD_RK4 = Stepper(
    (
        RungeKuttaStage(0.5, ((1,),)),
        RungeKuttaStage(0.5, ((1, -2), (0, 2))),
        RungeKuttaStage(1, ((1, -2), (0,), (0, 2))),
        RungeKuttaStage(1, ((1, -3, 4), (0, 2, -4), (0, 2, -4), (0, -1, 4))),
    ),
    order=4,
    weak_order=1,
    stability=2.78,
)
