"""The plots of one cell (runs that share their data), and of one search."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ke.report.cells import Cell, Entry
from ke.report.drawing import Plot, colour, legend, logarithmic, panels, text
from ke.report.runs import Run

_DASHES = ("-", "--", ":", "-.")


def tracks(cell: Cell) -> Plot | None:
    drawn = [e for e in cell.entries if any(e.method in t["estimates"] for t in e.run.evidence.get("tracks", []))]
    if not drawn:
        return None
    best = sorted((entry for entry in drawn if entry is not cell.reference), key=lambda entry: entry.rmse)[:2]
    drawn = [entry for entry in drawn if entry is cell.reference or entry in best]
    samples = drawn[0].run.evidence["tracks"]
    has_truth = cell.measure == "RMSE"
    what = "error" if has_truth else "distance from the measurement"
    figure, (paths, errors) = panels(2, len(samples), 5.6, height_ratios=[2, 1])
    for i, sample in enumerate(samples):
        truth, measurements = (np.array(sample[key], dtype=float, ndmin=2) for key in ("truth", "readings"))
        _path(paths[i], measurements, ".", color=colour("obs"), label="measurements", markersize=3.5)
        if not np.isnan(truth).all():
            _path(paths[i], truth, "-", color="black", label="truth", linewidth=1, zorder=3)
        for entry in drawn:
            x = np.array(entry.run.evidence["tracks"][i]["estimates"][entry.method], dtype=float, ndmin=2)
            _path(paths[i], x, _dash(entry, cell), color=colour(entry.method), label=text(entry.label), linewidth=1)
            distances = np.linalg.norm(x - (truth if has_truth else measurements), axis=1)
            errors[i].plot(np.arange(len(x)) + 1, distances, _dash(entry, cell), color=colour(entry.method), lw=1)
        paths[i].set_title(f"test track {sample['track']}")
        errors[i].set(xlabel="step", ylabel="" if i else what, ylim=(0, None))
    legend(figure)
    caption = (
        f"Test tracks in their first two coordinates, with the reference and the best two methods, and the {what}."
    )
    return Plot("tracks", caption, figure)


def _path(axes: Axes, positions: np.ndarray, line: str, **look: object) -> None:
    if positions.shape[1] == 1:
        axes.plot(np.arange(len(positions)) + 1, positions, line, **look)  # type: ignore[arg-type]
    elif positions.size:
        axes.plot(*positions[:, :2].T, line, **look)  # type: ignore[arg-type]
        axes.set_aspect("equal", adjustable="datalim")
        axes.xaxis.set_major_locator(MaxNLocator(4))


def _dash(entry: Entry, cell: Cell) -> str:
    return _DASHES[[other for other in cell.entries if other.method == entry.method].index(entry) % len(_DASHES)]


def quantiles(cell: Cell) -> Plot | None:
    if "quantiles" not in cell.reference.row:
        return None
    figure, ((absolute, relative),) = panels(1, 2, 3.2)
    shares, reference = zip(*cell.reference.row["quantiles"].items(), strict=True)
    labels, unit = [f"{float(share):.0%}" for share in shares], np.where(np.array(reference) > 0, reference, np.nan)
    for entry in cell.entries:
        if "quantiles" in entry.row:
            values = np.array([entry.row["quantiles"][share] for share in shares])
            look = {"color": colour(entry.method), "marker": "o", "linestyle": _dash(entry, cell)}
            absolute.plot(labels, np.where(values > 0, values, np.nan), label=text(entry.label), **look)
            if entry.method != "obs":
                relative.plot(labels, values / unit, **look)
    if np.isfinite(unit).any():
        logarithmic(absolute, "y")
    absolute.set(xlabel="quantile", ylabel="error")
    relative.set(xlabel="quantile", ylabel=f"ratio to {cell.reference.method}")
    legend(figure)
    return Plot("quantiles", "Quantiles of the error over all test steps. The high ones are the hard steps.", figure)


def search(run: Run) -> Plot | None:
    scored = sorted((a for a in run.attempts if a["status"] == "scored"), key=lambda attempt: attempt["id"])
    if not scored:
        return None
    figure, ((train, validation, front),) = panels(1, 3, 3.4)
    ours, winner, start = colour(run.results["method"]), run.results["winner"], run.evidence.get("start", {})
    ids, last = [attempt["id"] for attempt in scored], max(attempt["id"] for attempt in run.attempts)
    cloud = {"color": "#bbbbbb", "markersize": 3, "rasterized": len(scored) > 1000}
    for axes, key in (train, "train_rmse"), (validation, "validation_rmse"):
        errors = np.array([attempt[key] for attempt in scored])
        best = np.minimum.accumulate([start.get(key, errors[0]), *errors, np.inf])
        axes.plot(ids, errors, ".", label="candidates", **cloud)
        axes.step([0, *ids, last], best, where="post", color=ours, label="best so far, and the front")
        if start:
            axes.axhline(start[key], color=colour("okf"), linestyle="--", linewidth=1, label="start")
        axes.plot(last, winner[key], "*", color="black", markersize=10, label="winner, pruned and refitted")
        low, high = min(best[-1], winner[key]), max(best[0], winner[key])
        margin = max(high - low, 1e-3 * high, 1e-300)
        axes.set(
            xlabel="attempts",
            ylabel=key.replace("_rmse", f" {run.measure}"),
            ylim=(low - margin / 10, high + margin / 4),
        )
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    front.plot(*_sizes_and_errors(scored), ".", **cloud)
    front.step(*_sizes_and_errors(run.results["front"]), "o-", where="post", color=ours)
    front.plot(*_sizes_and_errors([winner]), "*", color="black", markersize=10)
    front.set(xlabel="size in operations", ylabel=f"validation {run.measure}", ylim=validation.get_ylim())
    legend(figure)
    caption = (
        "The best so far on train and on validation, and error against size. Much worse candidates are off the top. "
        "Those that failed a stress test are shown too, but cannot win."
    )
    return Plot("search", caption, figure)


def _sizes_and_errors(members: list[dict]) -> tuple[list[int], list[float]]:
    members = sorted(members, key=lambda member: member["size"])
    return [member["size"] for member in members], [member["validation_rmse"] for member in members]
