"""What needs no search: the measurements as they are, KF and OKF. Anything else must clearly beat all three."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ke.filters.held_out import Errors, HeldOut, simplest
from ke.filters.unfiltered import can_go_unfiltered


@dataclass(frozen=True)
class Plain:
    held_out: HeldOut
    errors: dict[str, Errors]  # from simple to complex

    @classmethod
    def of(cls, held_out: HeldOut, kf: Errors, okf: Errors) -> "Plain":
        if not can_go_unfiltered(held_out.train.system):
            return cls(held_out, {"kf": kf, "okf": okf})
        obs = held_out.errors(lambda data: data.squared_errors(data.latest_measurements()))
        return cls(held_out, {"obs": obs, "kf": kf, "okf": okf})

    @cached_property
    def choice(self) -> str:
        return list(self.errors)[simplest(list(self.errors.values()), self.held_out.is_worth_more)]

    def is_beaten_by(self, errors: Errors) -> bool:
        return all(self.held_out.clearly_beats(errors, own) for own in self.errors.values())

    def closest(self, errors: Errors) -> dict[str, Any]:
        """The gain of those errors over the plain filter against which it is least sure."""
        gains = {name: self.held_out.gain_over(errors, own) for name, own in self.errors.items()}
        name = min(gains, key=lambda name: gains[name].low)
        return {"versus": name, **gains[name]._asdict()}

    def recommendation(self, discovered: Errors | None = None) -> dict[str, Any]:
        """In plain values, for a checkpoint and for `ke.training.advice`."""
        errors = self.errors | ({} if discovered is None else {"discovered": discovered})
        rmse = {name: self.held_out.rmse(own) for name, own in errors.items()}
        held_out = {"rmse": {name: value for name, value in rmse.items() if math.isfinite(value)}}
        return {
            "choice": self.choice if discovered is None else "discovered",
            "held_out": held_out | self.held_out.summary(),
        }
