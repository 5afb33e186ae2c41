"""Pedestrians' boxes from the MOTChallenge labels: MOT15, MOT17 and MOT20."""

import re
from pathlib import Path

import numpy as np

from ke.data.benchmark import Benchmark, Splits
from ke.data.differences import velocities
from ke.data.published import MOT20_CHECKSUMS
from ke.data.table import read_table
from ke.errors import InputError
from ke.filters.system import System, as_matrix
from ke.filters.tracks import Tracks

MOT20 = list(MOT20_CHECKSUMS)
LAST_FRAME = 1_000_000  # gaps are filled with rows, so a stray frame number could exhaust memory

Track = tuple[np.ndarray, np.ndarray]
Split = list[tuple[int, Track]]  # each track with the number of its sequence


class MOT(Benchmark):
    """Labelled boxes in video. The measurements are exact, so the only task is to predict the next one.

    Args:
        path: The dataset's folder, its train/ folder, or one sequence.
        all_classes: Keep every labelled object, as the paper does, and not only the pedestrians that MOT scores.
    """

    name = "mot"
    bit_exact = True
    tasks = ("nsp",)
    system = System(as_matrix(np.eye(6) + np.eye(6, k=4)), as_matrix(np.eye(4, 6)), position=(0, 1))
    description = (
        "The state is a pedestrian's bounding box in a video, [centre x, centre y, width, height, vx, vy], in pixels "
        "and pixels a frame, one step a frame. The measurement is the first four, with no added noise, though labels "
        "are often rounded to whole pixels. People walk smoothly, and sometimes stop or turn; the camera may move too. "
        "Only the centre is scored."
    )

    def __init__(self, path: str = "data/MOT20", all_classes: bool = False) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.path = path
        self.all_classes = all_classes

    def load(self) -> Splits:
        files = find_sequences(Path(self.path).expanduser())
        *splits, how = _split({name: read_sequence(file, self.all_classes) for name, file in files.items()})
        if not all(splits):
            raise InputError(f"{self.path} has too few tracks to split: a sequence that is divided needs at least 5.")
        train, validation, test = (
            Tracks.from_arrays(track for _, track in split).in_groups([video for video, _ in split]) for split in splits
        )
        return Splits(train, validation, test, f"{'All classes' if self.all_classes else 'Pedestrians'}, {how}.")


def find_sequences(folder: Path) -> dict[str, Path]:
    """Each sequence's gt.txt, in order of name."""
    # The last pattern is for an archive that unpacks into a folder of its own.
    for pattern in "gt/gt.txt", "*/gt/gt.txt", "train/*/gt/gt.txt", "*/train/*/gt/gt.txt":
        files = sorted(folder.absolute().glob(pattern))
        datasets = sorted({str(file.parents[2]) for file in files})
        if len(datasets) > 1:  # editions of MOT share videos under different names
            raise InputError(f"{folder} holds several datasets. Set --data.path to one of {', '.join(datasets)}.")
        if files:
            # MOT17 repeats a sequence's labels under three detectors' names.
            return dict(sorted({re.sub(r"-(DPM|FRCNN|SDP)$", "", f.parents[1].name): f for f in files}.items()))
    raise InputError(
        f"No MOT labels in {folder}. Run `python train.py download mot`, which fills data/MOT20/train, "
        "or set --data.path to the folder of a dataset or a sequence that you have."
    )


def read_sequence(file: Path, all_classes: bool) -> list[Track]:
    """The tracks of one gt.txt, in order of id. An object seen in a single frame has nothing to predict."""
    table = read_table(file, widths=(9, 10))
    rows = table.values  # frame, id, left, top, width, height, flag, then class and visibility, or MOT15's x, y, z
    has_classes = rows.shape[1] == 9
    table.require(np.isfinite(rows[:, : 8 if has_classes else 7]).all(axis=1), "a value is missing or infinite")
    frames, flags = rows[:, 0], rows[:, 6]
    table.require((rows[:, :2] % 1 == 0).all(axis=1), "the frame and the id must be whole numbers")
    table.require((frames >= 0) & (frames <= LAST_FRAME), f"the frame must be between 0 and {LAST_FRAME}")
    table.require(np.isin(flags, (0, 1)), "the flag in column 7 must be 0 or 1, as it is in ground truth")
    if not all_classes:
        table = table.where((flags == 1) & (rows[:, 7] == 1) if has_classes else flags == 1)

    table = table.where(np.lexsort((table.values[:, 0], table.values[:, 1])))
    rows = table.values
    frame_changes, id_changes = np.diff(rows[:, :2], axis=0, prepend=np.nan).T != 0
    table.require(frame_changes | id_changes, "this id already has a box in this frame")
    objects = np.split(rows, np.flatnonzero(id_changes)[1:])
    tracks = [_track(boxes) for boxes in objects if len(boxes) > 1]
    if not tracks:
        hint = "" if all_classes else " Only flag 1 and class 1 count, unless you set --data.all_classes true."
        raise InputError(f"{file} has no track of two frames or more.{hint}")
    return tracks


def _track(rows: np.ndarray) -> Track:
    steps = (rows[:, 0] - rows[0, 0]).astype(int)
    boxes = np.full((steps[-1] + 1, 4), np.nan)
    boxes[steps] = np.hstack([rows[:, 2:4] + rows[:, 4:6] / 2, rows[:, 4:6]])
    return np.hstack([boxes, velocities(boxes[:, :2], np.arange(len(boxes)))]), boxes


def _split(sequences: dict[str, list[Track]]) -> tuple[Split, Split, Split, str]:
    names = list(sequences)

    def tracks_of(chosen: list[str], fifths: tuple[int, ...] = (0, 1, 2, 3, 4)) -> Split:
        # Ids tend to follow time, so dealing them out in turn spreads each split over the entire video.
        numbered = ((name, i, track) for name in chosen for i, track in enumerate(sequences[name]))
        return [(names.index(name), track) for name, i, track in numbered if i % 5 in fifths]

    if len(names) == 1:
        how = f"{names[0]} alone, split by track id: of every five, three train, one validates and one tests"
        return tracks_of(names, (0, 1, 2)), tracks_of(names, (3,)), tracks_of(names, (4,)), how
    if names == MOT20 or len(names) == 2:
        how = (
            f"{'split as in the paper' if names == MOT20 else 'two sequences'}: train on {', '.join(names[:-1])} "
            f"less every fifth track, which validates, and test on {names[-1]}"
        )
        return tracks_of(names[:-1], (0, 1, 2, 3)), tracks_of(names[:-1], (4,)), tracks_of(names[-1:]), how
    held = round(len(names) / 5)
    train, validation, test = names[: -2 * held], names[-2 * held : -held], names[-held:]
    how = "by sequence: train on {}; validate on {}; test on {}".format(*map(", ".join, (train, validation, test)))
    return tracks_of(train), tracks_of(validation), tracks_of(test), how
