"""The plots that span cells."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import PercentFormatter

from ke.report.cells import Cell, methods_of, rank
from ke.report.drawing import Plot, colour, legend, logarithmic, panels, text

_SCENARIOS = ("doppler_toy", "doppler_close", "doppler_const_v", "doppler_const_a", "doppler_free")
_WORST_GAIN = -0.3
_NEES_SPAN = (0.01, 100.0)


def gains(cells: list[Cell]) -> Plot | None:
    cells = [cell for cell in cells if cell.reference.method == "okf" and cell.reference.rmse]
    methods = [method for method in methods_of(cells) if method not in ("obs", "okf")]
    if len(cells) < 2 or not methods:
        return None
    figure, ((axes,),) = panels(1, 1, 1.2 + 0.32 * len(cells))
    for method, shift in zip(methods, np.linspace(-0.3, 0.3, len(methods) + 2)[1:], strict=False):
        points = np.array([(cell.gain(rmse), i + shift) for i, cell in enumerate(cells) for rmse in cell.rmses(method)])
        beyond = points[:, 0] < _WORST_GAIN
        axes.plot(*points[~beyond].T, "o", color=colour(method), label=text(method), markersize=5.5)
        axes.plot([_WORST_GAIN] * beyond.sum(), points[beyond, 1], "<", color=colour(method), markersize=5.5)
    axes.axvline(0, color=colour("okf"), label="okf")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("test RMSE saved, against okf")
    _rows(axes, [cell.title for cell in cells])
    legend(figure)
    return Plot("gains", "Each run's gain over the converged OKF. An arrow is a loss beyond the axis.", figure)


def transfer(cells: list[Cell], task: str) -> Plot | None:
    cells = [cell for cell in cells if cell.task == task and cell.reference.method == "okf" and cell.reference.rmse]
    crossed = [cell for cell in cells if cell.fitted_on != cell.benchmark]
    methods = [method for method in methods_of(crossed) if method not in ("obs", "kf", "okf")]
    if len(crossed) < 2 or not methods:
        return None
    names = sorted({name for cell in crossed for name in (cell.fitted_on, cell.benchmark)})
    names.sort(key=lambda name: _SCENARIOS.index(name) if name in _SCENARIOS else len(_SCENARIOS))
    labels, rows = [text(name.removeprefix("doppler_")) for name in names], -(-len(methods) // 2)
    figure, grid = panels(rows, 2, 3.5 * rows)
    for axes in grid.flat[len(methods) :]:
        axes.remove()
    for axes, method in zip(grid.flat, methods, strict=False):
        ratios = np.full((len(names), len(names)), np.nan)
        for cell in cells:  # of a benchmark's own cells, the one with most tracks comes last
            rmses = [entry.rmse for entry in cell.entries if entry.method == method]  # infinite if refused
            if cell.benchmark in names and cell.fitted_on in names and rmses:
                ratios[names.index(cell.fitted_on), names.index(cell.benchmark)] = np.mean(rmses) / cell.reference.rmse
        axes.pcolormesh(np.log(ratios).clip(-1, 1), cmap="RdBu_r", norm=Normalize(-0.2, 0.2), edgecolors="white")
        for (i, j), ratio in np.ndenumerate(ratios):
            ink = "white" if abs(np.log(ratio)) > 0.12 else "black"
            shown = {"nan": "", "inf": "fails"}.get(str(ratio), f"{ratio:.2f}" if ratio < 100 else f"{ratio:.2g}")
            axes.text(j + 0.5, i + 0.5, shown, ha="center", va="center", color=ink)
        axes.set_xticks(np.arange(len(names)) + 0.5, labels)
        axes.set_yticks(np.arange(len(names)) + 0.5, labels)
        axes.set(title=f"{text(method)}, {task}", xlabel="tested on", ylabel="fitted on", ylim=(len(names), 0))
        axes.grid(False)
    caption = "Test RMSE as a ratio to OKF's, with both fitted on the row's benchmark. Below 1, in blue, is better."
    return Plot(f"transfer_{task}", caption, figure)


def training_size(series: list[Cell]) -> Plot | None:
    series = [cell for cell in series if cell.train_tracks]
    if len(series) < 2:
        return None
    figure, ((absolute, relative),) = panels(1, 2, 3.6)
    for method in methods_of(series):
        known = [cell for cell in series if cell.rmses(method)]
        if method == "obs" or len(known) < 2:
            continue
        sizes = [cell.train_tracks for cell in known]
        rmses = np.array([[choose(cell.rmses(method)) for cell in known] for choose in (min, np.mean, max)])
        units = [cell.reference.rmse or np.nan for cell in known]
        for axes, (low, middle, high) in (absolute, rmses), (relative, rmses / units):
            axes.plot(sizes, middle, "o-", color=colour(method), label=text(method))
            axes.fill_between(sizes, low, high, color=colour(method), alpha=0.15, lw=0)
    for axes, label in (absolute, "test RMSE"), (relative, f"ratio to {series[-1].reference.method}"):
        logarithmic(axes, "x")
        axes.set(title=text(series[0].title), xlabel="training tracks", ylabel=label)
    legend(figure)
    caption = "Error against the size of the training split. With several seeds, the band spans them."
    return Plot(f"training_size_{series[0].benchmark}_{series[0].task}", caption, figure)


def honesty(cells: list[Cell]) -> Plot | None:
    rows = [(i, entry) for i, cell in enumerate(cells) for entry in cell.entries if "covariance" in entry.row]
    if not rows:
        return None
    figure, ((own, scaled, gate),) = panels(1, 3, 1.5 + 0.3 * len(cells), sharey=True)
    methods = sorted({entry.method for _, entry in rows}, key=rank)
    for i, entry in rows:
        given, place = entry.row["covariance"], i + 0.6 * ((methods.index(entry.method) + 0.5) / len(methods) - 0.5)
        look = {"color": colour(entry.method), "marker": "o", "linestyle": "", "markersize": 5}
        for axes, nees in (own, entry.row.get("own_covariance", given)["nees"]), (scaled, given["nees"]):
            if nees:
                marker = "<" if nees < _NEES_SPAN[0] else ">" if nees > _NEES_SPAN[1] else "o"
                axes.plot(np.clip(nees, *_NEES_SPAN), place, **look | {"marker": marker})
        gate.plot(given["in_gate"], place, label=text(entry.method), **look)
    for axes, honest, label in (
        (own, 1, "NEES of the filter's own P"),
        (scaled, 1, "NEES of the P given out"),
        (gate, 0.95, "steps inside its 95% gate"),
    ):
        axes.axvline(honest, color="black", linewidth=0.8)
        axes.set_xlabel(label)
    for axes in own, scaled:
        axes.plot([0.5, 2], [0, 0], alpha=0)  # invisible; it sets the axis's minimum span
        logarithmic(axes, "x")
    gate.xaxis.set_major_formatter(PercentFormatter(1, 0))
    _rows(own, [cell.title for cell in cells])
    legend(figure)
    caption = (
        "Is P honest? The position's NEES for each dimension is 1 if so, and above 1 if the filter is too sure. "
        "The P that is given out is fitted to the errors before the test, except that of kf. An arrow is off the axis."
    )
    return Plot("nees", caption, figure)


def speed(timings: list[dict[str, Any]]) -> Plot | None:
    if not timings:
        return None
    grouped = defaultdict(list)
    for row in sorted(timings, key=lambda row: (rank(row["method"]), row["engine"])):
        grouped[row["method"], row["engine"]].append(row)
    figure, (panel,) = panels(1, 2, 1.0 + 0.27 * len(grouped), sharey=True)
    for axes, key, title in zip(panel, ("batched", "alone"), ("many tracks at once", "one track"), strict=True):
        for i, ((method, _), rows) in enumerate(grouped.items()):
            axes.plot([row[key] for row in rows], [i] * len(rows), "o", color=colour(method), alpha=0.7)
        logarithmic(axes, "x")
        axes.set(title=title, xlabel="microseconds a step")
    _rows(panel[0], [f"{method} on {engine}" for method, engine in grouped])
    return Plot("time", "Time a step on one thread, measured in one process. Each dot is a cell.", figure)


def _rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), [text(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
