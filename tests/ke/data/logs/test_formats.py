"""GPX, NMEA, workbooks, files without a header, and the draft of a problem."""

import codecs
import functools
import io
import operator
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import yaml

from ke.cli.main import main
from ke.data.custom import Custom
from ke.data.logs import limits
from ke.data.logs.fixes import PROBLEM as OF_FIXES
from ke.data.logs.log import read_log
from ke.data.logs.problem import read_problem
from ke.data.logs.sources import open_files, read_sheet
from ke.errors import Drafted, InputError
from tests.own_logs import PROBLEM, assert_same, of_file, of_table, simulated

LOG = simulated()
CLOCKS = "235958.00", "235959.00", "000000.00", "000001.50"
SAVED = {
    "plain": str.encode,
    "a byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
    "CR LF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
}


def point(lat, time):
    return f'<trkpt lat="{lat}" lon="-70.5"><ele>5</ele>{time and f"<time>{time}</time>"}<hdop>1.5</hdop></trkpt>\n'


GPX = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">\n'
    f'<wpt lat="1" lon="1"/><trk><name>Zürich</name><trkseg>{point(-33.1, "2025-12-31T23:59:59Z")}'
    f"{point(-33.2, '2026-01-01T01:00:00.5+01:00')}{point(-33.25, '')}</trkseg>\n<trkseg>"
    f"{point(-33.3, '2026-01-01T00:10:00Z')}{point(-33.4, '2026-01-01T00:10:02')}</trkseg></trk></gpx>\n"
)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\n"


def nmea(dated=True):
    """Four seconds around a new year. The third has no fix, and before it comes a sentence that is damaged."""
    lines = ["9,M,,*4", "\n", sentence("GPGGA,,,,,,0,00,,,M,,M,,"), sentence("GPGSV,1,1,01,05,40,083,46")]
    for i, clock in enumerate(CLOCKS):
        place, has_fix = f"33{i}0.000,S,07030.000,W", i != 2
        lines += [sentence(f"GNGGA,235959.50,{place},1,08,1.5,5.0,M,,M,,").replace(",33", ",34")] * (i == 2)
        lines += [sentence(f"GNGGA,{clock},{place},{int(has_fix)},08,1.5,5.0,M,,M,,")]
        if dated and i % 2:
            lines += [sentence(f"GPRMC,{clock},A,{place},10.0,45.0,{'311225' if i < 2 else '010126'},,,A")]
    return "".join(lines)


def read(folder, name, data, **keys):
    (folder / name).write_bytes(data)
    problem = read_problem(OF_FIXES | keys)
    return read_log(*read_sheet(open_files([folder / name], problem), problem))


@pytest.mark.parametrize("form", SAVED)
def test_gpx(tmp_path, form):
    log = read(tmp_path, "ride.gpx", SAVED[form](GPX), inputs=["hdop", "ele"])
    np.testing.assert_array_equal(log.rows.measurements, [[lat, -70.5] for lat in (-33.1, -33.2, -33.3, -33.4)])
    assert log.rows.dt.tolist() == [0, 1.5, 0, 2] and log.labels == ["ride 1", "ride 2"]
    assert log.rows.inputs.tolist() == [[1.5, 5]] * 4 and "Skipped 1 points" in log.sheet.remarks[0]


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("form", SAVED)
def test_nmea(tmp_path, form, dated):
    log = read(tmp_path, "ride.txt", SAVED[form](nmea(dated)), inputs=["hdop", *["speed"] * dated])
    expected = [[-33, -70.5], [-33 - 1 / 6, -70.5], [np.nan] * 2, [-33.5, -70.5]]
    np.testing.assert_allclose(log.rows.measurements, expected)
    assert log.rows.dt.tolist() == [0, 1, 1, 1.5] and "Skipped 1 sentences" in log.sheet.remarks[0]
    assert log.rows.inputs[-1] == pytest.approx([1.5, *[18520 / 3600] * dated])
    assert not dated or log.sheet.text("time")[2].as_py() == "2026-01-01T00:00:00+00:00"


def workbook(table=LOG):
    with pd.ExcelWriter(data := io.BytesIO()) as book:
        pd.DataFrame({"notes": ["made up"]}).to_excel(book, sheet_name="about")
        table.to_excel(book, sheet_name="log", startrow=2, startcol=1, index=False)
    return data.getvalue()


def test_a_workbook_reads_as_its_table_and_names_its_own_rows(tmp_path):
    dated = LOG.assign(t=pd.Timestamp("2026-01-31 23:59:50") + pd.to_timedelta(LOG.t, "s"))
    assert_same(of_file(tmp_path, workbook(dated), "log.xlsx"), of_table(dated))
    with pytest.raises(InputError, match=r"log.xlsx, row 8, column x: 'lost' is not a number"):
        of_file(tmp_path, workbook(LOG.assign(x=LOG.x.astype(object).mask(LOG.index == 4, "lost"))), "log.xlsx").load()


def zipped():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("notes.txt", "no workbook")
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.gpx", GPX[:-30].encode(), "cannot be read as GPX, and may be cut off"),
        ("a.gpx", b"", "cannot be read as GPX"),
        ("a.gpx", GPX.replace("-33.2", "south").encode(), "cannot be read as GPX"),
        ("a.gpx", GPX.replace("<gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx').encode(), "declares a document type"),
        ("a.gpx", b'<gpx version="1.1"><wpt lat="1" lon="1"/></gpx>', "has no track points"),
        ("a.gpx", GPX.replace("time>", "cmt>").encode(), "no point with a time"),
        ("a.nmea", nmea().replace("GGA", "GGB").replace("RMC", "RMB").encode(), "no sound GGA"),
        ("a.xlsx", workbook()[:-200], "cannot be read as a workbook"),
        ("a.xlsx", zipped(), "cannot be read as a workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_gets_one_line(tmp_path, name, data, message):
    with pytest.raises(InputError, match=f"{name}.*{message}") as caught:
        read(tmp_path, name, data)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("limit", "value", "message"), [("ROWS", 3, "over 3 rows"), ("BYTES", 300, "too large")])
def test_the_limits_hold(tmp_path, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    for name, data in ("a.gpx", GPX.encode()), ("a.nmea", nmea().encode()):
        with pytest.raises(InputError, match=message):
            read(tmp_path, name, data)
    with pytest.raises(InputError, match=message):
        of_file(tmp_path, workbook(), "log.xlsx").load()


@pytest.mark.parametrize("header", [False, True])
def test_columns_go_by_number_from_zero(tmp_path, header):
    numbers = {"track": 0, "time": 1, "truth": [2, 3], "observed": [4, 5]}
    assert_same(of_file(tmp_path, LOG.to_csv(index=False, header=header), **numbers), of_table(LOG))
    with pytest.raises(InputError, match="has no column 7: it has 6 columns, which count from 0"):
        of_file(tmp_path, LOG.to_csv(index=False, header=header), **numbers | {"observed": [4, 7]}).load()


def test_numbers_that_reach_the_last_column_count_from_one(tmp_path):
    numbers = {"track": 1, "time": 2, "truth": [3, 4], "observed": [5, 6]}
    assert_same(of_file(tmp_path, LOG.to_csv(index=False, header=False), **numbers), of_table(LOG))


@pytest.mark.parametrize(
    ("keys", "first"),
    [
        ({"track": 1, "time": 2, "truth": [3], "observed": [4]}, 1),  # the first release read these three so
        ({"truth": [3], "observed": [4], "time_unit": "s", "origin": "arbitrary", "missing": [-1]}, 1),
        ({"truth": ["#3"], "observed": ["#4"]}, 1),
        ({"track": 0, "time": 1, "truth": [3], "observed": [4]}, 0),  # and refused the rest
        ({"observed": [4]}, 0),
        ({"truth": [3], "observed": [4], "held": [4]}, 0),
        ({"truth": [3], "observed": [4], "inputs": [7]}, 1),
    ],
)
def test_a_problem_that_the_first_release_took_counts_from_one_and_the_run_says_so(tmp_path, keys, first):
    splits = Custom(numbered(tmp_path), keys | {"motion": "random_walk"}).splits
    assert round(splits.train.observations.mean().item() / 1000) == 4 - first
    assert f"Column numbers count from {first} " in splits.note


def test_a_run_from_a_checkpoint_counts_as_its_fit_did(tmp_path):
    problem = {"truth": [3], "observed": [4], "motion": "random_walk"}
    fitted, later = Custom(numbered(tmp_path), problem | {"first_column": 0}), Custom(tmp_path / "log.csv", problem)
    later.load_state_dict(fitted.state_dict())
    assert_same(later, fitted)


def numbered(folder):
    """A track, a time, and columns of about 1000 times their number from 0."""
    values = 1000 * np.arange(2, 7) + np.random.default_rng(0).normal(size=(300, 5))
    np.savetxt(folder / "log.csv", np.column_stack([*np.divmod(np.arange(300), 30), values]), "%.9g", ",")
    return folder / "log.csv"


def test_apply_counts_as_the_first_release_did_but_for_the_numbers_of_its_fit(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(numbered(tmp_path).parent)
    (tmp_path / "fit.yaml").write_text("observed: [4]\nmotion: random_walk")
    (tmp_path / "other.yaml").write_text("observed: [3]")
    main("fit --method kf --data.path log.csv --data.problem fit.yaml --out run --trainer.logger false".split())
    for problem, column in ("fit.yaml", 4), ("other.yaml", 2):
        main(f"apply log.csv --problem {problem} --ckpt_path run/checkpoints/best.ckpt --out x.csv".split())
        assert round(pd.read_csv("x.csv").iloc[0, 0] / 1000) == column


def test_of_a_few_rows_with_one_time_the_earlier_is_kept():
    benchmark = of_table(LOG.assign(t=LOG.t.mask(LOG.index == 35, 4)))
    assert "1 of those had other values, as in the table, row 36" in benchmark.splits.note
    assert_same(benchmark, of_table(LOG.drop(35)))


def draft_of(folder, text):
    (folder / "log.csv").write_text(text)
    with pytest.raises(Drafted) as caught:
        Custom(folder / "log.csv").load()
    assert all("# guess: " in line for line in caught.value.draft.splitlines()[1:])
    return yaml.safe_load(caught.value.draft)


def test_a_draft_tells_the_truth_from_its_measurement(tmp_path):
    log = LOG[["gps_x", "t", "run", "x", "gps_y", "y"]].assign(battery=np.linspace(9, 0, len(LOG)))
    assert draft_of(tmp_path, log.to_csv(index=False)) == PROBLEM
    assert draft_of(tmp_path, log.drop(columns=["x", "y"]).to_csv(index=False)) == {
        key: value for key, value in PROBLEM.items() if key != "truth"
    }


def test_a_draft_names_the_cell_for_which_it_left_a_column_out(tmp_path):
    log = LOG.astype(str)
    log.loc[9, "gps_x"] = "(12.5)"
    cause = r"row 11, column gps_x: '\(12.5\)' is not a number"
    with pytest.raises(Drafted) as caught:
        Custom(of_file(tmp_path, log.to_csv(index=False)).path).load()
    assert re.search(rf"# left out: \[gps_x\].*{cause}", caught.value.draft)
    for columns, message in (["run", "t", "gps_x"], cause), (["run", "t"], "no column of numbers"):
        with pytest.raises(InputError, match=message):
            Custom(of_file(tmp_path, log[columns].to_csv(index=False)).path).load()


@pytest.mark.parametrize(("width", "keys"), [(8, {"time": 0, "observed": [1, 2, 3]}), (12, {"observed": [3, 7, 11]})])
def test_a_draft_knows_tum_and_kitti_and_runs(tmp_path, width, keys):
    values = np.random.default_rng(0).normal(size=(200, width)).cumsum(0)
    values[:, 0] = 1.3e9 + np.arange(200) / 10
    text = "# timestamp tx ty tz qx qy qz qw\n" * (width == 8) + pd.DataFrame(values).to_csv(
        sep=" ", index=False, header=False
    )
    draft = draft_of(tmp_path, text)
    assert draft == keys | {"first_column": 0, "motion": "constant_velocity"}
    assert (
        Custom(tmp_path / "log.csv", draft).splits.train.observations[0].tolist()
        == values[0, keys["observed"]].tolist()
    )
