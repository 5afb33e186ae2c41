"""What the simulated benchmarks share: three splits from a simulator, or from a file of saved tracks."""

from pathlib import Path

import numpy as np

from ke.data.benchmark import Benchmark, Splits
from ke.data.reference import read_reference
from ke.errors import InputError
from ke.filters.tracks import Tracks


class Simulated(Benchmark):
    """A subclass implements `simulate`, which draws one track."""

    def __init__(
        self, path: str | None, train_tracks: int, validation_tracks: int, test_tracks: int, seed: int
    ) -> None:
        super().__init__()
        self.path, self.bit_exact = path, path is not None
        self.sizes = {"train": train_tracks, "validation": validation_tracks, "test": test_tracks}
        self.seed = seed
        for split, size in self.sizes.items():
            if size < 1:
                raise InputError(f"{split}_tracks must be at least 1, not {size}.")
        if seed < 0:
            raise InputError(f"The data's seed must be 0 or more, not {seed}.")

    def simulate(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The states (steps, n) and measurements (steps, m) of one track."""
        raise NotImplementedError

    def load(self) -> Splits:
        return self._draw() if self.path is None else self._read(Path(self.path).expanduser())

    def _draw(self) -> Splits:
        # One stream a split, so that resizing one split leaves the other two as they were.
        streams = np.random.default_rng(self.seed).spawn(3)
        train, validation, test = (
            Tracks.from_arrays(self.simulate(rng) for _ in range(size))
            for rng, size in zip(streams, self.sizes.values(), strict=True)
        )
        note = f"Simulated with seed {self.seed}: {len(train)} train, {len(validation)} validation, {len(test)} test."
        return Splits(train, validation, test, note)

    def _read(self, path: Path) -> Splits:
        file = path / f"{self.name}.npz" if path.is_dir() else path
        tracks = read_reference(file, self.system)
        if len(tracks) <= 1500:
            raise InputError(
                f"{file} holds {len(tracks)} tracks, and needs more than 1500: 1200 to train, 300 to validate and "
                "the rest to test."
            )
        # The split boundaries are fixed, so that a smaller training split is still scored on the same test tracks.
        parts = range(1200), range(1200, 1500), range(1500, len(tracks))
        chosen, counts = [], []
        for (split, size), part in zip(self.sizes.items(), parts, strict=True):
            if size > len(part):
                raise InputError(f"{file} holds {len(part)} {split} tracks: lower --data.{split}_tracks from {size}.")
            chosen.append(tracks.select(part[:size]))
            counts.append(f"{size} {split}" if size == len(part) else f"the first {size} of {len(part)} {split}")
        train, validation, test = chosen
        unused = f"; seed {self.seed} has no effect on saved tracks" if self.seed else ""
        return Splits(train, validation, test, f"Read from {file.name}: {', '.join(counts)}{unused}.")
