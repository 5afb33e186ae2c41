"""From a file of measurements to a file of estimates."""

import contextlib
import itertools
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

import ke
from ke.atomic import replacing
from ke.cli.apply.columns import guessed_problem, names_by_channel
from ke.cli.apply.filtering import filtered
from ke.cli.apply.gpx import write_gpx
from ke.cli.apply.output import FORMATS, passed_through, write_table
from ke.data.logs.earlier import as_in_checkpoint, saved_problem
from ke.data.logs.fixes import Fixes
from ke.data.logs.geodetic import settled
from ke.data.logs.log import Log, read_log
from ke.data.logs.names import listed
from ke.data.logs.pairs import readings_in
from ke.data.logs.problem import NOT_GEODETIC, Problem, read_problem
from ke.data.logs.sheet import Source
from ke.data.logs.sources import files_in, open_files, read_sheet
from ke.data.logs.steps import check_step, cut_at_pauses, median_step
from ke.errors import InputError
from ke.filters.system import System
from ke.training.checkpoints import read_checkpoint


def apply(checkpoint: str, measurements: Path, out: Path, problem_file: Path | None, smooth: bool = False) -> str:
    """Returns what to tell the user."""
    _check_out(out, measurements, [measurements, Path(checkpoint), *([problem_file] if problem_file else [])])
    fitted = ke.load(checkpoint)._fitted
    system, predicts = fitted.system, fitted.task == "nsp" and not smooth
    if out.suffix.lower() == ".gpx" and (predicts or not system.geodetic):
        cause = "predicts the next row: add --smooth" if system.geodetic else "was not fitted on latitude and longitude"
        raise InputError(f"--out {out} cannot be written, as this filter {cause}")
    saved = read_checkpoint(checkpoint).get("Custom", {}) if os.path.isfile(checkpoint) else {}
    own = saved_problem(saved) if saved else None
    problem = as_in_checkpoint(read_problem(problem_file, ("observed",)), saved) if problem_file else own
    files = _files(measurements, problem, not problem_file)
    _check_out(out, measurements, files)
    log, source = _read(files, problem, system, not problem_file)
    names = own.state_space().names if own else names_by_channel(system, log.problem.observed)
    if own and saved["per_step"]:
        names = [f"{name}_per_step" if i >= len(own.observed) else name for i, name in enumerate(names)]
    names = [f"next_{name}" if predicts else name for name in names]

    with replacing(out) as draft:
        x, variances, ahead = (values[log.row_of_cell] for values in filtered(fitted, _in_steps(log, system), smooth))
        columns = passed_through(log) + [("time_ahead", ahead)] * predicts + list(zip(names, x.T, strict=True))
        deviations = np.sqrt(np.where(variances >= 0, variances, np.nan))
        columns += zip([f"{name}_std" for name in names], deviations.T, strict=True)
        if out.suffix.lower() == ".gpx":
            write_gpx(draft, log, source, x[:, system.geodetic])
        else:
            write_table(draft, columns, out.suffix.lower())

    lines = [*log.sheet.remarks, _what_was_read(log, system), f"Wrote {len(x)} {'smoothed ' * smooth}rows to {out}."]
    if system.geodetic and out.suffix.lower() != ".gpx":
        lines.append("Latitude and longitude are in degrees. Their rates and deviations are in metres north and east.")
    if predicts:
        lines.append("Each row is a prediction: its next_ columns are for the row's own time plus time_ahead.")
    if waiting := np.isnan(x[:, 0]).sum():
        lines.append(f"{waiting} rows have no estimate, as their track had not yet had a value in every column.")
    if negative := (~(variances >= 0) & ~np.isnan(x)).sum():
        lines.append(f"{negative} standard deviations are empty, as the filter's variance was negative.")
    return "\n".join(lines)


def _files(path: Path, problem: Problem | None, lenient: bool) -> list[Path]:
    """New logs need not be named as those of the fit were."""
    with contextlib.suppress(*[InputError] * lenient):
        if problem:
            return readings_in(path, problem)
    return files_in(path)


def _check_out(out: Path, measurements: Path, inputs: list[Path]) -> None:
    if out.exists() and any(file.exists() and out.samefile(file) for file in inputs):
        raise InputError(f"--out {out} would overwrite an input: choose another name")
    if out.suffix.lower() not in (*FORMATS, ".gpx"):
        raise InputError(f"--out {out} must name a file that ends in {' or '.join(FORMATS)} or .gpx")
    if measurements.resolve() in out.resolve().parents:
        raise InputError(f"--out {out} is inside {measurements}, where it would be taken for measurements next time")


def _read(files: list[Path], problem: Problem | None, system: System, lenient: bool) -> tuple[Log, Source]:
    """The log, and the first of its files."""
    problem = problem or guessed_problem(files[0], system)
    problem = replace(problem, inputs=problem.inputs or system.inputs)
    sources = open_files(files, problem)
    first = next(sources)
    if lenient and system.geodetic and system.m == 2 and isinstance(first, Fixes):
        observed = tuple(("lat", "lon")[system.geodetic.index(i)] for i in range(2))
        problem = Problem("track", "time", observed=observed, inputs=problem.inputs)
    optional = ("track", "time") if lenient else ("track",) * (len(files) > 1)
    sheet, problem = read_sheet(itertools.chain([first], sources), problem, optional, truth=False)
    if len(problem.observed) != system.m:
        raise InputError(
            f"{problem.name}: observed has {len(problem.observed)} columns, but the filter reads {system.m}"
        )
    if len(problem.inputs) != system.k:
        raise InputError(
            f"{problem.name}: inputs has {len(problem.inputs)} columns, but the filter takes [{listed(system.inputs)}]"
        )
    geodetic = tuple(problem.observed[i] for i in system.geodetic) or NOT_GEODETIC
    return settled(read_log(sheet, replace(problem, geodetic=geodetic))), first


def _in_steps(log: Log, system: System) -> Log:
    rows = log.rows
    if not log.problem.time or rows.first.all():
        return replace(log, rows=replace(rows, dt=np.full(len(rows), system.dt)))
    check_step(log.name, median_step(rows), system.dt)
    rows = cut_at_pauses(rows, system.dt, log.sheet.remarks)
    return replace(log, rows=rows if system.kinematic else log.in_equal_steps(rows, system.dt))


def _what_was_read(log: Log, system: System) -> str:
    problem, count = log.problem, len(log.labels)
    tracks = f"{count} track{'s' * (count > 1)}{f' by {problem.track}' if problem.track else ''}"
    time = f"time in {problem.time}" if problem.time else f"no time column, so each row is a step of {system.dt:g}"
    return f"Read {listed(problem.observed + problem.inputs)}: {tracks}, with {time}."
