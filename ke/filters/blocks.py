"""Which parts of the state and of the measurement are vectors in the same space, as told by F and H."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ke.filters.system import System


@dataclass(frozen=True)
class Blocks:
    """The blocks of the state and the measurement. Dicts are keyed by axis: "n" is the state, "m" the measurement."""

    dimensions: int
    spatial: dict[str, list[str]]  # slice names: the position, its derivatives and the measured position
    others: dict[str, list[int]]  # the remaining components
    definition: str  # the line that defines those names

    @property
    def has_velocity(self) -> bool:
        return self.spatial["n"][:2] == ["POS", "VEL"]

    @classmethod
    def of(cls, system: System) -> "Blocks":
        chain = system.derivatives()
        seen = channels_of(system, chain[0])
        slices: dict[str, str] = {}
        spatial: dict[str, list[str]] = {"n": [], "m": []}
        covered: dict[str, set[int]] = {"n": set(), "m": set()}
        for axis, name, indices in [*zip("nnn", ("POS", "VEL", "ACC"), chain, strict=False), ("m", "SEEN", seen)]:
            text = _as_slice(list(indices))
            if text:
                spatial[axis].append(slices.setdefault(text, name))
                covered[axis].update(indices)
        sizes = {"n": system.n, "m": system.m}
        others = {axis: [i for i in range(size) if i not in covered[axis]] for axis, size in sizes.items()}
        return cls(len(chain[0]), spatial, others, f"{', '.join(slices.values())} = {', '.join(slices)}")


def channels_of(system: System, components: Sequence[int]) -> list[int]:
    """For each, the first channel that reads it alone, or -1."""
    reads = [np.flatnonzero(row).tolist() for row in system.H]
    return [reads.index([i]) if [i] in reads else -1 for i in components]


def _as_slice(indices: list[int]) -> str | None:
    step = indices[1] - indices[0] if len(indices) > 1 else 1
    if indices[0] < 0 or step < 1 or indices != list(range(indices[0], indices[-1] + 1, step)):
        return None
    return f"slice({indices[0]}, {indices[-1] + 1}{f', {step}' * (step > 1)})"
