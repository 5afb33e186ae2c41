"""A log's rows as numbers, in order of track and time."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ke.data.logs import limits
from ke.data.logs.labels import read_splits, read_tracks
from ke.data.logs.names import shown
from ke.data.logs.numbers import read_numbers
from ke.data.logs.problem import Problem
from ke.data.logs.rows import Rows
from ke.data.logs.sheet import Sheet
from ke.data.logs.steps import CLOSE, slack, spacings
from ke.data.logs.times import Times, from_dates, from_numbers, holds_dates
from ke.errors import InputError
from ke.filters.tracks import held

_FEW = 0.01  # the share of the rows that may repeat a time with other values; more mean mixed tracks or a coarse clock


@dataclass(frozen=True)
class Log:
    problem: Problem
    sheet: Sheet
    rows: Rows
    row_of_cell: np.ndarray  # for each row of the sheet; those of one track and time have become one
    labels: list[str]
    times: Times  # of the rows
    rounding: float  # of the times

    @property
    def in_seconds(self) -> bool:
        return self.times.per_second is not None

    @property
    def name(self) -> str:
        return self.sheet.files[0] if len(self.sheet.files) == 1 else "the folder"

    def in_equal_steps(self, rows: Rows, step: float) -> Rows:
        """For an F that only holds for one step: a dropped row comes back without a measurement."""
        spans = np.where(rows.first, step, rows.dt)
        steps = np.maximum(np.rint(spans / step), 1)
        uneven = np.abs(spans - steps * step) > max(slack(self.rounding, step), CLOSE * step)
        if uneven.any():
            cause = (
                f"is {spans[uneven.argmax()]:g} after the row before, but this F only holds for whole steps of "
                f"{step:g}. Resample the log, or leave out `time` to take each row as one step."
            )
            self.sheet.refuse(rows.cell[uneven.argmax()], self.problem.time or "", cause)
        limits.check_rows(f"{self.name}, with its gaps in time filled,", steps.sum())
        return rows.filled(steps.astype(int), step)


def read_log(sheet: Sheet, problem: Problem) -> Log:
    labels, label = read_tracks(sheet, problem.track) if problem.track else (_stems(sheet), sheet.file_of_row)
    groups = read_tracks(sheet, problem.group, "group") if problem.group else None
    if groups and len((within := _within(*groups, labels, label))[0]) > len(labels):
        labels, label = within  # ids often begin again in each video
    times, values = _values(sheet, problem, label)
    split = read_splits(sheet, problem.split) if problem.split else np.zeros(len(label), np.int8)
    order, repeats, clash = _ordered(label, times.ticks, values)
    if problem.track and len(sheet.files) > 1:
        within = _within(_stems(sheet), sheet.file_of_row, labels, label)
        overlap = ((np.diff(sheet.file_of_row[order]) != 0) & clash[1:]).any() or not problem.time
        if len(within[0]) > len(labels) and overlap:
            labels, label = within
            order, repeats, clash = _ordered(label, times.ticks, values)
            sheet.remarks.append("Files use the same track names, and each file's tracks were kept apart.")
        elif len(within[0]) > len(labels):
            sheet.remarks.append("Rows with the same track name were joined across files.")
    if clash.sum() > _FEW * len(clash):
        _refuse_clash(sheet, problem, order, int(clash.argmax()))
    cell, values = order[~repeats], values.take(order, axis=0)
    if repeats.any():
        earliest = values[~repeats]  # and not a mean, which would be wrong for an angle
        values = np.where(np.isnan(earliest), np.fmax.reduceat(values, np.flatnonzero(~repeats)), earliest)
        sheet.remarks.append(f"Merged {repeats.sum()} rows into others of the same track and time.")
    if clash.any():
        place = sheet.place(order[clash.argmax()])
        sheet.remarks.append(
            f"{clash.sum()} of those had other values, as in {place}, and the earlier row's were kept."
        )
    row_of_cell = np.empty_like(order)
    row_of_cell[order] = (~repeats).cumsum() - 1

    first = np.diff(label[cell], prepend=-1) != 0
    dt, rounding = spacings(times.ticks[cell], first)
    dt, rounding = dt / (times.per_second or 1), rounding / (times.per_second or 1)
    durations = np.bincount(label[cell], dt) / times.period
    if (dt > times.period / 2).any() or ((durations > 0.98) & (durations < 1)).any():
        cause = "is far from the row before, as if the clock had started again: write the times with their dates"
        sheet.refuse(cell[dt.argmax()], problem.time or "", cause)
    truth, measurements, inputs = np.split(values, np.cumsum([len(problem.truth_beside), len(problem.observed)]), 1)
    if problem.held:
        stale = repeated(measurements, first) & np.isin(problem.observed, problem.held)
        measurements = np.where(stale, np.nan, measurements)
        sheet.remarks.append(f"{stale.sum()} repeated values count as missing.")
    group = groups[1] if groups else label
    rows = Rows(first, label[cell], group[cell], cell, split[cell], dt, truth, measurements, held(inputs, first))
    return Log(problem, sheet, rows, row_of_cell, labels, replace(times, ticks=times.ticks[cell]), rounding)


def repeated(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Whether each value is the last one of its column and track again."""
    return (values == np.roll(held(values, first), 1, axis=0)) & ~first[:, None]


def _within(names: list[str], name: np.ndarray, labels: list[str], label: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The tracks, if those of different files or groups are different tracks."""
    pairs, pair = np.unique(name.astype(np.int64) * len(labels) + label, return_inverse=True)
    return [f"{names[i // len(labels)]}/{labels[i % len(labels)]}" for i in pairs], pair


def _stems(sheet: Sheet) -> list[str]:
    names = [Path(file).name for file in sheet.files]
    return names if len(set(names)) == len(names) else sheet.files


def _values(sheet: Sheet, problem: Problem, label: np.ndarray) -> tuple[Times, np.ndarray]:
    measured, time = [*problem.measured], problem.time
    clock = time if time and not holds_dates(sheet, time) else ""
    mark = {"point": ".", "comma": ",", None: None}[problem.decimal]
    numbers = read_numbers(sheet, [clock] * bool(clock) + measured, mark, problem.missing, exact=clock)
    for name in measured:
        cause = f"is infinite or beyond {limits.MAGNITUDE:g}. If it marks no value, list it under `missing`."
        sheet.require(~(np.abs(numbers[name]) > limits.MAGNITUDE), name, cause)
        if np.isnan(numbers[name]).all():
            raise InputError(f"{sheet.files[0]}: the column {name} has no values")
    if clock:
        times = from_numbers(sheet, clock, numbers[clock], problem.time_unit)
    elif time:
        times = from_dates(sheet, time, label, problem.date_order)
    else:
        ticks = np.empty(len(label), np.int64)
        ticks[np.argsort(label, kind="stable")] = np.arange(len(label))
        times = Times(ticks)
    return times, np.column_stack([numbers[name] for name in measured])


def _ordered(label: np.ndarray, ticks: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order, the rows in it that repeat a track and time, and those of them that do so with other values."""
    order = np.lexsort((ticks, label))
    repeats = np.append(False, (np.diff(label[order]) == 0) & (np.diff(ticks[order]) == 0))
    if not repeats.any():
        return order, repeats, repeats
    starts, values = np.flatnonzero(~repeats), values[order]
    differ = (np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)).sum(axis=1) > 0
    return order, repeats, repeats & differ[(~repeats).cumsum() - 1]


def _refuse_clash(sheet: Sheet, problem: Problem, order: np.ndarray, at: int) -> None:
    earlier, row = order[at - 1], order[at]
    other = f"row {sheet.rows[earlier]}" if len(sheet.files) == 1 else sheet.place(earlier)
    cause = f"is also the time of {other}, which has other values. "
    if problem.track:
        cause += f"The track {shown(sheet.text(problem.track)[int(row)].as_py())} can have one row for each time"
    else:
        cause += "If the log holds several tracks, name their column under `track`"
    sheet.refuse(row, problem.time or "", f"{cause}; were the times rounded?")
