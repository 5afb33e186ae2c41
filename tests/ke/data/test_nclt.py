import numpy as np
import pytest

from ke.data.drive import LATITUDE, LONGITUDE, interpolate, read_drive, read_fixes, read_truth
from ke.data.nclt import NCLT, find_drives
from ke.errors import InputError

METRES_A_RADIAN = 6364349  # along the meridian, at the campus
FIXES = np.arange(0.03, 50, 0.21)  # out of step with both the truth and the resampling


def write(root, date="2012-01-08", north=lambda t: 2 * t, fixes=FIXES, gps_folder="sensor_data"):
    """A drive due north with an exact receiver, whose mode-2 rows are far off."""
    gps, truth = root / gps_folder / date / "gps.csv", root / "ground_truth" / f"groundtruth_{date}.csv"
    for file in gps, truth:
        file.parent.mkdir(parents=True, exist_ok=True)
    gps.write_text(
        "".join(
            f"{1.3e15 + t * 1e6 - 9:.0f},2,0,0.7,-1.4,nan,0,0\n"
            f"{1.3e15 + t * 1e6:.0f},3,0,{LATITUDE + north(t) / METRES_A_RADIAN},{LONGITUDE},270,nan,nan\n"
            for t in fixes
        )
    )
    rows = [f"{1.3e15 + t * 1e6:.0f},{north(t)},0,0,0,0,0\n" for t in np.arange(0, 51, 0.1)]
    truth.write_text("1299999999000000" + ",-nan" * 6 + "\n" + "".join(rows))
    return gps, truth


@pytest.mark.parametrize("rate", [0.5, 1, 4])
def test_truth_and_measurement_are_of_the_same_instant(tmp_path, rate):
    write(tmp_path)
    benchmark = NCLT(str(tmp_path), rate)
    train = benchmark.splits.train
    assert len(train.states) == pytest.approx(30 * rate, abs=1)
    assert benchmark.system.F[0][2] == 1 / rate
    np.testing.assert_allclose(train.observations, train.states[:, :2], atol=1e-3)
    np.testing.assert_allclose(train.states[:, 2], 2, atol=1e-3)


def test_an_outage_has_truth_but_no_measurements_and_starts_no_track(tmp_path):
    write(tmp_path, fixes=[t for t in range(50) if not (5 <= t < 8 or 28 <= t < 33)])
    splits = NCLT(str(tmp_path)).splits
    assert splits.train.observations[:, 0].isnan().nonzero()[:, 0].tolist() == [5, 6, 7, 28, 29]
    np.testing.assert_allclose(splits.train.states[:, 0], 2 * np.arange(30), atol=1e-3)
    assert splits.validation.observations[0, 0] == pytest.approx(66, abs=1e-3)


def test_velocities_do_not_straddle_a_cut(tmp_path):
    write(tmp_path, north=lambda t: 100.0 * (t > 29.5) + 100 * (t > 39.5), fixes=range(50))
    splits = NCLT(str(tmp_path)).splits
    for tracks, north in (splits.train, 0), (splits.validation, 100), (splits.test, 200):
        assert tracks.states.unique(dim=0).tolist() == [[north, 0, 0, 0]]
    assert "cut in time" in splits.note


def test_truth_is_not_invented():
    known = np.array([0.0, 1, 10, 11])
    truth = interpolate(np.array([-1, 0.5, 1, 5, 10, 11, 12]), known, known[:, None])
    np.testing.assert_array_equal(truth[:, 0], [np.nan, 0.5, 1, np.nan, 10, 11, np.nan])


@pytest.mark.parametrize(("drives", "sizes", "gps_folder"), [(27, [21, 3, 3], "sensor_data"), (3, [1, 1, 1], "")])
def test_drives_are_split_in_order_of_date(tmp_path, drives, sizes, gps_folder):
    for day in range(drives):
        write(tmp_path, f"2012-01-{day + 1:02}", lambda t, day=day: day, range(5), gps_folder)
    splits = NCLT(str(tmp_path)).splits
    days = [part.states[part.starts, 0].tolist() for part in (splits.train, splits.validation, splits.test)]
    assert [len(part) for part in days] == sizes
    assert [day for part in days for day in part] == list(range(drives))


def test_absent_files_say_what_to_fetch(tmp_path):
    with pytest.raises(InputError, match=r"download nclt --out .*groundtruth_<date>\.csv"):
        NCLT(str(tmp_path)).load()
    write(tmp_path)[1].unlink()
    with pytest.raises(InputError, match=r"no groundtruth_2012-01-08\.csv.*download nclt .* --dates 2012-01-08"):
        NCLT(str(tmp_path)).load()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixes": [100, 101]}, "do not overlap"),
        ({"fixes": [1, 2]}, "too short"),
        ({"fixes": [1, 2, 3, 1e6]}, "row 8: the time is over a day"),
        ({"fixes": [1] * 9}, "row 4: times repeat"),
        ({"north": lambda t: 1e8}, "row 2: .* radians"),
    ],
)
def test_unusable_drives_are_explained(tmp_path, options, message):
    write(tmp_path, **options)
    with pytest.raises(InputError, match=message):
        NCLT(str(tmp_path)).load()


@pytest.mark.parametrize("rate", [0, 10, float("nan")])
def test_impossible_rates_are_refused(rate):
    with pytest.raises(InputError, match="rate must be"):
        NCLT(rate=rate)


@pytest.mark.parametrize(("date", "median", "rmse"), [("2012-01-08", 4.00, 9.51), ("2012-11-16", 3.17, 78.7)])
def test_published_drives_have_their_known_gps_error(shared, date, median, rmse):
    gps, truth = find_drives(shared / "NCLT")[date]
    times, fixes = read_fixes(gps)
    errors = np.linalg.norm(fixes - interpolate(times, *read_truth(truth)), axis=1)
    assert (np.nanmedian(errors), np.nanmean(errors**2) ** 0.5) == pytest.approx((median, rmse), rel=2e-3)
    drive = read_drive(gps, truth, rate=1)
    errors = np.linalg.norm(drive.measurements - drive.truth, axis=1)
    assert np.nanmedian(errors) == pytest.approx(median, rel=0.03)
    assert np.nanmean(errors**2) ** 0.5 > 0.9 * rmse  # the outliers survive resampling
