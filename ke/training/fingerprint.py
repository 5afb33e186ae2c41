"""Tells whether a fit is given the data that it began with, and if not, what differs."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ke.data.benchmark import Benchmark
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.filters.tracks import Tracks
from ke.training.integrity import SKETCH_SHAPE

_SPLITS = ("train", "validation")
_ROUNDED = ("readings", "truth", "inputs")
_ROUNDING = 1e-13  # simulated rows differ by up to 3e-15 of their size between processors


@dataclass(frozen=True)
class Fingerprint:
    """The names and the wording in it are stored, and compared with those of earlier versions."""

    summaries: list[str]  # one a split
    digests: dict[str, str]  # by the name of the part; early checkpoints have none
    # Weighted sums of rows, and their sizes, for the parts whose last bits depend on the processor.
    sketches: dict[str, Tensor] = field(default_factory=dict)
    parameters: Parameters | None = None  # by least squares; it stands in for the sketches that format 1 lacks

    @classmethod
    def of(cls, benchmark: Benchmark) -> "Fingerprint":
        splits: dict[str, Tracks] = {name: getattr(benchmark.splits, name) for name in _SPLITS}
        system, sketches = benchmark.system, {}
        parts: dict[str, Any] = {"F": system.F, "H": system.H, "the scored components": system.position}
        parts |= {"the model": system.model_meaning, "the angles": system.state_periods + system.measurement_periods}
        for name, tracks in splits.items():
            arrays = {"track lengths": tracks.lengths, "readings": tracks.observations, "truth": tracks.states}
            for kind, array in (
                arrays | {"times": tracks.dt, "inputs": tracks.inputs, "groups": tracks.groups}
            ).items():
                parts[f"the {kind} of {name}"] = array
                if kind in _ROUNDED and array is not None and not benchmark.bit_exact:
                    sketches[f"the {kind} of {name}"] = _sketch(array)
        digests = {name: _digest(part) for name, part in parts.items()}
        parameters = least_squares(system, splits["train"]) if sketches else None
        return cls([_summary(tracks) for tracks in splits.values()], digests, sketches, parameters)

    def difference(self, earlier: "Fingerprint") -> str | None:
        for name, ours, theirs in zip(_SPLITS, self.summaries, earlier.summaries, strict=False):
            if ours != theirs:
                return f"{name} has {ours}, against {theirs}"
        changed = [name for name, digest in self.digests.items() if earlier.digests.get(name, digest) != digest]
        changed = [name for name in changed if not self._differs_by_rounding(name, earlier)]
        return f"there are other values in {', '.join(changed)}" if changed else None

    def _differs_by_rounding(self, name: str, earlier: "Fingerprint") -> bool:
        if name not in self.sketches:
            return False
        if name in earlier.sketches:
            (sums, sizes), theirs = self.sketches[name], earlier.sketches[name][0]
            return bool(((sums - theirs).abs() <= _ROUNDING * sizes).all())
        if self.parameters is None or earlier.parameters is None:
            return False
        return all(
            (a - b).norm() <= 1e-10 * b.norm() + 1e-20 for a, b in zip(self.parameters, earlier.parameters, strict=True)
        )


def _summary(tracks: Tracks) -> str:
    size = tracks.observations.abs().nanmean()
    return f"{len(tracks)} tracks, {len(tracks.states)} steps, readings of mean size {size:.8g}"


def _digest(part: Tensor | tuple | str | None) -> str:
    part = tuple(part.encode()) if isinstance(part, str) else part
    values = torch.as_tensor(() if part is None else part, dtype=torch.float64, device="cpu")
    values = values.nan_to_num(torch.inf).contiguous()  # NaN has many bit patterns
    return hashlib.blake2b(values.numpy().data, digest_size=16).hexdigest()


def _sketch(values: Tensor) -> Tensor:
    """Each value has its own weight, so that two cannot trade places unnoticed."""
    weights = 1 + torch.arange(values.numel(), dtype=torch.float64) * 0.6180339887498949 % 1
    terms = values.cpu().nan_to_num(1.0) * weights.view(values.shape)
    rows = torch.stack([terms.sum(1), terms.abs().sum(1)])
    return rows.new_zeros(SKETCH_SHAPE).index_add(1, torch.arange(len(values)) % SKETCH_SHAPE[1], rows)
