"""Tells whether a fit is given the data that it began with, and if not, what differs."""

import hashlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ke.data.benchmark import Benchmark
from ke.data.tracks import Tracks

_SPLITS = ("train", "validation")


@dataclass(frozen=True)
class Fingerprint:
    summaries: list[str]  # one a split
    digests: dict[str, str]  # by the name of the part; early checkpoints have none

    @classmethod
    def of(cls, benchmark: Benchmark) -> "Fingerprint":
        splits: dict[str, Tracks] = {name: getattr(benchmark.splits, name) for name in _SPLITS}
        system = benchmark.system
        parts: dict[str, Any] = {"F": system.F, "H": system.H, "the scored components": system.position}
        for name, tracks in splits.items():
            arrays = {"track lengths": tracks.lengths, "readings": tracks.observations, "truth": tracks.states}
            parts |= {f"the {kind} of {name}": array for kind, array in (arrays | {"times": tracks.dt}).items()}
        digests = {name: _digest(part) for name, part in parts.items()}
        return cls([_summary(tracks) for tracks in splits.values()], digests)

    def difference(self, other: "Fingerprint") -> str | None:
        for name, ours, theirs in zip(_SPLITS, self.summaries, other.summaries, strict=False):
            if ours != theirs:
                return f"{name} has {ours}, against {theirs}"
        changed = [name for name, digest in self.digests.items() if other.digests.get(name, digest) != digest]
        return f"there are other values in {', '.join(changed)}" if changed else None


def _summary(tracks: Tracks) -> str:
    size = tracks.observations.abs().nanmean()
    return f"{len(tracks)} tracks, {len(tracks.states)} steps, readings of mean size {size:.8g}"


def _digest(part: Tensor | tuple | None) -> str:
    values = torch.as_tensor(() if part is None else part, dtype=torch.float64, device="cpu")
    values = values.nan_to_num(torch.inf).contiguous()  # NaN has many bit patterns
    return hashlib.blake2b(values.numpy().data, digest_size=16).hexdigest()
