"""The figures of one run."""

from mimc_dist.monitor.figures.answer import answer_chart
from mimc_dist.monitor.figures.canvas import Chart, Figure
from mimc_dist.monitor.figures.decay import mean_chart, variance_chart
from mimc_dist.monitor.figures.history import error_chart, throughput_chart
from mimc_dist.monitor.figures.index_set import index_chart
from mimc_dist.store.snapshot import Snapshot


def run_charts(snapshot: Snapshot) -> dict[str, Chart]:
    """Empty charts that suit this snapshot and the run's later ones. None before an estimate."""
    if snapshot.rmse is None:
        return {}
    charts = {}
    for name, run in snapshot.each().items():
        if chart := answer_chart(run):
            charts[f"estimate of {name}" if name else "estimate"] = _of(name, chart)
    charts |= {
        "error": error_chart(snapshot),
        "samples": index_chart(snapshot),
        "variances": variance_chart(snapshot),
        "means": mean_chart(snapshot),
        "throughput": throughput_chart(),
    }
    for name, chart in charts.items():
        chart.figure.name = name
    return charts


def _of(name: str, chart: Chart) -> Chart:
    return Chart(chart.figure, lambda snapshot: chart.show(snapshot.each()[name]))


def run_figures(snapshot: Snapshot) -> dict[str, Figure]:
    charts = run_charts(snapshot)
    for chart in charts.values():
        chart.show(snapshot)
    return {name: chart.figure for name, chart in charts.items()}
