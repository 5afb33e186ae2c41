"""What plain regression on the training split says about the sensor and the inputs, for proposers to build on."""

import contextlib
from dataclasses import dataclass

import numpy as np

from evolution.clues import motion, noise, sensor
from evolution.clues.motion import Correction, Drive
from evolution.clues.noise import Scaling
from evolution.clues.sensor import Error, Prior
from evolution.clues.table import Table
from ke.filters.dataset import Dataset

__all__ = ["Clues", "Correction", "Drive", "Error", "Prior", "Scaling", "clues_in"]


@dataclass(frozen=True)
class Clues:
    errors: tuple[Error, ...] = ()
    delay: float = 0.0  # of the measurements, in time
    polar: tuple[float, ...] = ()  # the deviations in range and in each angle, if that describes the errors better
    scalings: tuple[Scaling, ...] = ()
    drives: tuple[Drive, ...] = ()
    moving: tuple[int, ...] = ()  # the inputs that the model's motion depends on
    corrections: tuple[Correction, ...] = ()
    priors: tuple[Prior, ...] = ()
    rounding: float = 0.0  # the step of the measurements' values, if that is coarse


def clues_in(dataset: Dataset) -> Clues:
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):  # as when a square overflows
        table = Table(dataset)
        errors, delay, residuals = sensor.terms(table)
        scalings = noise.of_sensor(table, residuals) + noise.scalings(table, "Q", motion.kicks(table))
        moving, polar = motion.moving(table), sensor.polar(table, residuals)
        drives, corrections = motion.drives(table), motion.corrections(table, moving)
        priors, rounding = sensor.priors(table), sensor.rounding(table)
        return Clues(errors, delay, polar, scalings, drives, moving, corrections, priors, rounding)
    return Clues()
