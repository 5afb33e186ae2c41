import numpy as np
import pytest

from ke.data.mot import MOT, read_sequence
from ke.errors import InputError


def write(sequence, rows):
    (sequence / "gt").mkdir(parents=True)
    (sequence / "gt" / "gt.txt").write_text("\n".join(rows))
    return sequence / "gt" / "gt.txt"


def write_dataset(root, names):
    """Five tracks a sequence. A box's width is its sequence's number and its height is its id."""
    for name in names:
        rows = [f"{frame},{i},{frame},0,{name[6:8]},{i},1,1,1" for frame in (1, 2, 3) for i in range(5)]
        write(root / "train" / name, rows)


def members(path):
    splits = MOT(str(path)).splits
    parts = splits.train, splits.validation, splits.test
    return [[(int(w), int(h)) for w, h in part.states[part.starts, 2:4]] for part in parts]


def test_shuffled_rows_with_a_gap_become_one_track(tmp_path):
    rows = [f"{frame},0,{frame**2},20,4,6,1,1,0.5" for frame in (6, 2, 1, 3, 5)]
    [(states, measurements)] = read_sequence(write(tmp_path, [*rows, "1,7,0,0,1,1,1,1,1"]), all_classes=False)
    np.testing.assert_allclose(states[:3], [[3, 23, 4, 6, 3, 0], [6, 23, 4, 6, 4, 0], [11, 23, 4, 6, 6, 0]], atol=1e-9)
    assert np.isnan(states).all(axis=1).tolist() == [False, False, False, True, False, False]
    np.testing.assert_array_equal(measurements, states[:, :4])


@pytest.mark.parametrize(
    ("endings", "kept"), [(["1,1,1", "0,1,1", "1,7,1"], 1), (["1,-1,-1,-1", "0,1,2,0", "1,4.2,7.5,0"], 2)]
)
def test_flags_count_and_so_do_classes_where_there_are_any(tmp_path, endings, kept):
    file = write(tmp_path, [f"{frame},{i},0,0,1,1,{end}" for i, end in enumerate(endings) for frame in (1, 2)])
    assert len(read_sequence(file, all_classes=False)) == kept
    assert len(read_sequence(file, all_classes=True)) == 3


def test_all_of_mot20_is_split_as_in_the_paper(tmp_path):
    write_dataset(tmp_path, ["MOT20-01", "MOT20-02", "MOT20-03", "MOT20-05"])
    train, validation, test = members(tmp_path)
    assert train == [(sequence, i) for sequence in (1, 2, 3) for i in range(4)]
    assert validation == [(1, 4), (2, 4), (3, 4)]
    assert test == [(5, i) for i in range(5)]
    assert "paper" in MOT(str(tmp_path)).splits.note


def test_detector_copies_count_once(tmp_path):
    write_dataset(tmp_path, [f"MOT17-0{n}-{detector}" for n in (2, 4, 5) for detector in ("DPM", "FRCNN", "SDP")])
    assert members(tmp_path) == [[(sequence, i) for i in range(5)] for sequence in (2, 4, 5)]


@pytest.mark.parametrize("path", ["", "labels", "labels/train", "labels/train/MOT20-01"])
def test_one_sequence_is_split_by_id_from_any_level(tmp_path, path):
    write_dataset(tmp_path / "labels", ["MOT20-01"])
    assert members(tmp_path / path) == [[(1, 0), (1, 1), (1, 2)], [(1, 3)], [(1, 4)]]


def test_datasets_are_not_mixed(tmp_path):
    write_dataset(tmp_path / "MOT17", ["MOT17-02"])
    write_dataset(tmp_path / "MOT20", ["MOT20-01"])
    with pytest.raises(InputError, match="several datasets"):
        members(tmp_path)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,1,5,5,1,1,1,1,1", "row 2: this id already has a box"),
        ("2,1,,0,1,1,1,1,1", "row 2: a value is missing"),
        ("2.5,1,0,0,1,1,1,1,1", "row 2: .* whole numbers"),
        ("1e12,1,0,0,1,1,1,1,1", "row 2: the frame must be between"),
        ("2,1,0,0,1,1,0.9,1,1", "row 2: the flag"),
        ("2,1,0,0,1,1,1,7,1", "no track of two frames"),
        ("2,1,0,0,1,1,1,1,1", "too few tracks"),
    ],
)
def test_unusable_labels_are_explained(tmp_path, row, message):
    write(tmp_path, ["1,1,0,0,1,1,1,1,1", row])
    with pytest.raises(InputError, match=message):
        members(tmp_path)


def test_absent_labels_say_what_to_fetch(tmp_path):
    with pytest.raises(InputError, match=r"download mot.*data/MOT20/train"):
        members(tmp_path / "nothing")


@pytest.mark.parametrize(
    ("folder", "all_classes", "sizes"),
    [("MOT20", False, (45, 15, 14)), ("MOT20", True, (54, 18, 18)), ("MOT17", False, (357, 73, 110))],
)
def test_published_labels(shared, folder, all_classes, sizes):
    splits = MOT(str(shared / folder), all_classes).splits
    assert (len(splits.train), len(splits.validation), len(splits.test)) == sizes
