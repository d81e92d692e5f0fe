"""Redraw every figure of the paper's section 4, and print our rates beside its own.

    python examples/paper_figures.py [--full] [--out FOLDER] [--workers N]

The quick setting takes a few minutes on two cores. Each study is kept as JSON beside its
picture, so a run that is stopped goes on where it was.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import mimc_dist as md

Study = dict[str, Any]

#: Okabe and Ito's colours, which every kind of colour vision tells apart.
STYLES = {
    "MIMC (a-priori)": ("#0072B2", "o"),
    "MIMC (reduced)": ("#009E73", "^"),
    "MLMC (a-priori)": ("#D55E00", "s"),
}


class Setting(NamedTuple):
    """Tolerances run from 2^-2 down to 2^-bits. MLMC's work limits how far it can follow."""

    max_index: tuple[int, int]
    samples: int
    mimc_bits: int
    mlmc_bits: int
    reference_tol: float


QUICK = Setting((7, 7), 5_000, mimc_bits=8, mlmc_bits=7, reference_tol=3e-4)
FULL = Setting((9, 9), 10_000, mimc_bits=10, mlmc_bits=8, reference_tol=8e-5)


def equation(kind: str, nu: str) -> md.Problem:
    problem = md.load(Path(__file__).with_name(f"paper-{kind}.toml"))
    eigenvalues = f"{0.2 if kind == 'linear' else 1} * k^({nu})"
    return problem.replace(space={"eigenvalues": eigenvalues}, hierarchy={"steps": 2, "modes": 4})


def draw_rates(study: Study, title: str) -> Figure:
    rows = [row for row in study["indices"] if row["bound"]]
    shape = study["max_index"]
    l1, l2 = np.reshape([row["index"] for row in rows], (*shape, 2)).transpose(2, 0, 1)
    heights = {key: np.log2([row[key] for row in rows]).reshape(shape) for key in ("rms", "bound")}
    betas = ", ".join(rf"$\beta_{j}$ = {study['fit'][f'beta{j}']:.2f}" for j in (1, 2, 3))
    low, high = heights["rms"].min(), heights["bound"].max()
    figure = Figure(figsize=(10, 4.4))
    labels = {"rms": "measured $e_F$", "bound": f"two planes above it: {betas}"}
    for place, (key, label) in enumerate(labels.items(), 1):
        axes = figure.add_subplot(1, 2, place, projection="3d", elev=22, azim=35)
        axes.plot_surface(
            l1, l2, heights[key], cmap="viridis", vmin=low, vmax=high, ec="0.3", lw=0.3
        )
        axes.set(xlabel=r"time level $\ell_1$", ylabel=r"space level $\ell_2$", title=label)
        axes.set(zlabel=r"$\log_2$", zlim=(low, high))
    figure.suptitle(title)
    figure.subplots_adjust(left=0.04, right=0.99, bottom=0.08, top=0.86)
    return figure


def draw_comparison(study: Study, title: str) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    errors, costs = figure.subplots(1, 2)
    for fit in study["slopes"]:
        runs = [run for run in study["runs"] if run["label"] == fit["label"]]
        tol, error, work = np.array([[run[k] for k in ("tol", "error", "work")] for run in runs]).T
        colour, marker = STYLES[fit["label"]]
        errors.loglog(tol, error**2, color=colour, marker=marker, label=fit["label"])
        label = f"{fit['label']}: slope {fit['cost_exponent']:.2f}"
        costs.loglog(tol, work, color=colour, marker=marker, label=label)
        power, law = fit["theory_cost_exponent"], tol ** -fit["theory_cost_exponent"]
        theory = rf"$\varepsilon^{{-{power:.3g}}}$"
        if fit["method"] == "mimc":
            law, theory = law * np.log(tol) ** 2, theory + r"$\log^2\varepsilon$"
        if fit["schedule"] != "reduced":
            costs.loglog(tol, law * work[-1] / law[-1] / 3, "--", color=colour, label=theory)
    tols = np.unique([run["tol"] for run in study["runs"]])
    errors.loglog(tols, tols**2, "k--", label=r"$\varepsilon^2$")
    for axes, label in ((errors, "squared error of one run"), (costs, "samples x steps x modes")):
        axes.set(xlabel=r"tolerance $\varepsilon$", ylabel=label)
        axes.grid(alpha=0.3)
    errors.legend(loc="upper left")
    costs.legend(loc="lower left", fontsize="small")
    figure.suptitle(title)
    return figure


class Experiments:
    def __init__(self, setting: Setting, folder: Path, workers: int | None) -> None:
        self.setting, self.folder = setting, folder
        self.options: dict[str, Any] = {"seed": 1, "workers": workers}

    def _kept(self, name: str, measure: Callable[[], Study]) -> Study:
        path = self.folder / f"{name}.json"
        if not path.exists():
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(measure()))
            partial.replace(path)
        return dict(json.loads(path.read_text()))

    def rates(self, kind: str) -> None:
        name, (corner, samples, *_) = f"rates-{kind}", self.setting
        problem = equation(kind, "4/3")
        study = self._kept(
            name, lambda: md.rates(problem, corner, samples, **self.options).to_dict()
        )
        title = rf"The {kind} equation, $\nu$ = 4/3: {samples:,} samples at each index"
        draw_rates(study, title).savefig(self.folder / f"{name}.png", dpi=90)
        for key in ("beta1", "beta2", "beta3"):
            print(f"{name}: {key} {study['fit'][key]:.2f}, theory {study['theory'][key]:.2f}")

    def comparison(self, kind: str, nu: str, *mimc_schedules: str) -> None:
        name, problem, setting = (
            f"cost-{kind}-nu-{nu.replace('/', '-')}",
            equation(kind, nu),
            self.setting,
        )

        @cache
        def reference() -> Any:
            return (
                0
                if kind == "linear"
                else md.estimate(problem, setting.reference_tol, **self.options)
            )

        def measure(methods: list[str], bits: int) -> Study:
            tols = [2.0**-bit for bit in range(2, bits + 1)]
            return md.compare(
                problem, tols, methods=methods, reference=reference(), **self.options
            ).to_dict()

        methods = [f"mimc:{schedule}" for schedule in mimc_schedules]
        mimc = self._kept(f"{name}-mimc", lambda: measure(methods, setting.mimc_bits))
        mlmc = self._kept(f"{name}-mlmc", lambda: measure(["mlmc:a-priori"], setting.mlmc_bits))
        study = {key: mimc[key] + mlmc[key] for key in ("runs", "slopes")}
        title = rf"The {kind} equation, $\nu$ = {nu}"
        draw_comparison(study, title).savefig(self.folder / f"{name}.png", dpi=90)
        for fit in study["slopes"]:
            runs = [run for run in study["runs"] if run["label"] == fit["label"]]
            print(
                f"{name}, {fit['label']}: work ~ tol^-{fit['cost_exponent']:.2f}, theory "
                f"{fit['theory_cost_exponent']:.2f} and logarithms; work "
                + " ".join(f"{run['work']:.2e}" for run in runs)
                + f"; error at most {max(run['error'] / run['tol'] for run in runs):.2f} tol"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description="Redraw the figures of the paper's section 4.")
    parser.add_argument("--full", action="store_true", help="a finer grid and tighter tolerances")
    parser.add_argument(
        "--out", type=Path, help="default: paper-figures/quick or paper-figures/full"
    )
    parser.add_argument("--workers", type=int, help="default: one for each usable core")
    arguments = parser.parse_args()
    folder = arguments.out or Path("paper-figures", "full" if arguments.full else "quick")
    folder.mkdir(parents=True, exist_ok=True)
    experiments = Experiments(FULL if arguments.full else QUICK, folder, arguments.workers)
    for kind in ("linear", "nonlinear"):
        experiments.rates(kind)
        for nu in ("4/3", "2"):
            experiments.comparison(kind, nu, "a-priori")
    experiments.comparison("linear", "10/9", "a-priori", "reduced")
    print(f"The figures are in {folder}")


if __name__ == "__main__":
    main()
