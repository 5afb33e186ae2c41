"""Each mistake gets one line that names its cause."""

import gzip

import numpy as np
import pytest
import yaml

from ke.data.custom import Custom
from ke.data.logs import limits
from ke.errors import InputError
from tests.own_logs import PROBLEM, of_file, of_table, simulated

LOG = simulated()
TEXT, YAML = LOG.to_csv(index=False), yaml.safe_dump(PROBLEM, sort_keys=False, default_flow_style=None)
MOVING = LOG.assign(vx=LOG.groupby("run").x.transform(np.gradient), vy=LOG.groupby("run").y.transform(np.gradient))
CV = (np.eye(4) + np.eye(4, k=2)).tolist()


def refused(benchmark, message):
    with pytest.raises(InputError, match=message) as caught:
        benchmark.load()
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 500


def with_row(row, number=5, text=TEXT):
    lines = text.splitlines()
    return "\n".join([*lines[: number - 1], row, *lines[number:]])


FILES = {
    "is empty": "\n\n",
    "a header but no rows": TEXT.splitlines()[0],
    "no header row": TEXT.split("\n", 1)[1],
    "no column 'gps_x'. Did you mean 'gsp_x'": TEXT.replace("gps_x", "gsp_x"),
    r"no column 'x'. Did you mean 'x \(m\)'": TEXT.replace(",x,", ",x (m),"),
    "no column 'run'.*columns: a, b, c": "a,b,c\n1,2,3\n",
    "columns 3 and 7 are both named 'x'": LOG.assign(z=0).to_csv(index=False).replace(",z", ",x"),
    "row 5, column gps_x: '12 m' is not a number": with_row("run 0,3,1,2,12 m,4"),
    "row 7, column y: '#DIV/0!' is not a number": "Title\n\n" + with_row("run 0,3,1,#DIV/0!,3,4"),
    "row 6, column y: 'a' is not": with_row("\nrun 0,3,1,a,3,4"),
    "row 2, column gps_x: 'lost' is not a number": with_row("run 0,0,1,2,lost,4", 2),
    "row 5, column x: '1,5' does not have the decimal mark": with_row('run 0,3,"1,5",2,3,4'),
    "row 5, column gps_y: '-inf' is infinite": with_row("run 0,3,1,2,3,-inf"),
    "row 5, column gps_y: '3.4e38' .*`missing`": with_row("run 0,3,1,2,3,3.4e38"),
    "row 5, column t: an empty cell is no time": with_row("run 0,,1,2,3,4"),
    "row 5, column run: an empty cell names no track": with_row(",3,1,2,3,4"),
    "row 5, column t: '2' is also the time of row 4.*'run 0'": LOG.replace({"t": {3: 2}}).to_csv(index=False),
    "row 5: 7 cells, but the table has 6 columns. A decimal comma": with_row("run 0,3,1,5,2,3,4"),
    "row 2: 10 cells": LOG.to_csv(index=False, decimal=",").replace('"', ""),
    "row 301: 3 cells.*cut off": with_row("run 9,29,1", 301),
    "row 301: NUL bytes": with_row("run 9,29,1\0\0\0\0", 301),
    "row 5: a cell opens a quote": with_row('run 0,3,1,2,3,4,"a', text=LOG.assign(note="").to_csv(index=False)),
    "the column gps_y has no values": LOG.assign(gps_y=np.nan).to_csv(),
    "a workbook": b"PK\x03\x04\x14",
    "JSON": LOG.to_json(orient="records"),
    "not a text file": np.random.default_rng(0).bytes(3000),
    "damaged or cut off": gzip.compress(TEXT.encode())[:-99],
    "not valid utf-16": TEXT.encode("utf-16")[:-1],
    "cannot be read as Parquet": b"PAR1 and no more",
    "too few rows": LOG[:4].to_csv(),
    "no track with more than one row": LOG.assign(run=range(300)).to_csv(),
    "no row with both truth and a measurement": LOG.assign(
        **{name: LOG[name].where(LOG.t % 2 == i // 2) for i, name in enumerate(LOG.columns[2:])}
    ).to_csv(),
}


@pytest.mark.parametrize("message", FILES)
def test_in_a_file(message, tmp_path):
    refused(of_file(tmp_path, FILES[message]), rf"log\.csv.*{message}")


PROBLEMS = {
    "is empty": "",
    "is no problem file": TEXT,
    "line 3 is not valid YAML": YAML.replace("[x, y]", "[x, y"),
    "'obseved' is not a key. Did you mean 'observed'": YAML.replace("observed", "obseved"),
    "the key motion is missing": YAML.replace("motion", "#"),
    "the key time is given twice": YAML + "time: x\n",
    "track has no value": YAML.replace("run", ""),
    "track takes a single value": YAML.replace("run", "[run, t]"),
    "Did you mean 'constant_velocity'": YAML.replace("velocity", "velocty"),
    "truth has 'x' twice": YAML.replace("[x, y]", "[x, x]"),
    "the column 't' is named under two keys": YAML.replace("[x, y]", "[x, t]"),
    "truth has 3 columns and observed has 2": YAML.replace("[x, y]", "[x, y, z]"),
    "time_unit must be one of s, ms": YAML + "time_unit: weeks\n",
    "'rot13' is not an encoding": YAML + "encoding: rot13\n",
    "score has 'z', which is neither": YAML + "score: [z]\n",
    "either a named motion, or F and H": YAML + "F: [[1]]\nH: [[1]]\n",
    "gps_x follows x.*same order": YAML.replace("[x, y]", "[y, x]"),
}


@pytest.mark.parametrize("message", PROBLEMS)
def test_in_a_problem(message, tmp_path):
    (tmp_path / "p.yaml").write_text(PROBLEMS[message])
    refused(Custom.from_table(LOG, tmp_path / "p.yaml"), rf"p\.yaml.*{message}")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"motion": {"F": CV}}, "H is missing"),
        ({"motion": {"F": CV[:3], "H": np.eye(2, 4)}}, r"F must be square.*not \(3, 4\)"),
        ({"motion": {"F": CV, "H": np.eye(2, 3)}}, r"H must have shape \(2, 4\).*not \(2, 3\)"),
        ({"motion": {"F": [[1, 0], [1]], "H": np.eye(2)}}, "row 2 of F has 1 numbers"),
        ({"motion": {"F": [[1, "dt"], [0, 1]], "H": np.eye(2)}}, "row 1 of F has 'dt'"),
        ({"motion": {"F": CV, "H": np.eye(2, 4), "score": [4]}}, "neither an index from 0 to 3"),
        ({"motion": {"F": np.eye(4) / 2, "H": np.eye(2, 4)}}, "truth needs 4 columns"),
        ({"motion": {"F": np.eye(25), "H": np.eye(2, 25)}}, "limit of a state is 24"),
        ({"observed": list("abcdefghijklm"), "truth": list("abcdefghijklm")}, "26 components.*limit is 24"),
        ({"track": None}, "name their column under `track`"),
        ({"split": "vx"}, "row 1, column vx: .* is not train, validation or test"),
        ({"truth": ["x", "y", "vx", "vy"], "time_unit": "ms"}, "x changes 1e.03 times as fast as vx says"),
        ({"truth": ["x", "y", "vx", "vy"], "observed": ["gps_x", "gps_y", "vx", "vy"]}, "vx is the velocity of x"),
    ],
)
def test_in_a_model(changes, message):
    refused(of_table(MOVING, **changes), message)


@pytest.mark.parametrize(
    ("log", "changes", "warning"),
    [
        (MOVING, {"truth": ["x", "y", "vy", "vx"]}, "Check the order of `truth`"),
        (LOG.assign(gps_y=LOG.gps_y * 1000), {}, "gps_y moves 1e+03 times as far as y"),
        (LOG.assign(t=LOG.t + LOG.index // 30 / 10), {"track": None}, "as if tracks were mixed"),
        (LOG.assign(**{name: LOG[name].where(LOG.t < 3) for name in ("gps_x", "gps_y")}), {}, "coast through them"),
        (LOG.assign(y=0, gps_y=0), {}, "y never changes"),
        (MOVING, {"observed": ["gps_x", "vy"], "motion": {"F": CV, "H": np.eye(4)[[0, 3]]}}, "which misses y by"),
    ],
)
def test_what_is_probably_wrong_gets_a_warning(log, changes, warning):
    assert warning in of_table(log, **changes).splits.note


def test_in_paths_and_arrays(tmp_path):
    refused(Custom(), "needs --data.path")
    refused(Custom("log.csv"), "there is no file")
    refused(Custom(tmp_path, PROBLEM), "has no CSV")
    np.savez(tmp_path / "log.npz", **{name: LOG[name].to_numpy(object) for name in LOG})
    refused(Custom(tmp_path / "log.npz", PROBLEM), "no Python objects")
    refused(Custom(tmp_path / "lag.npz", PROBLEM), "no file or folder .* Did you mean 'log.npz'")
    refused(of_table(dict(LOG.items()) | {"y": [1.0, 2.0]}), "y has 2 rows, but run has 300")
    with pytest.raises(InputError, match=r"track 1 of observed must have shape \(4, 2\), not \(3, 2\)"):
        Custom.from_arrays([np.ones((4, 2))] * 2, [np.ones((4, 2)), np.ones((3, 2))], "random_walk")


def test_limits_on_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 299)
    refused(of_file(tmp_path, TEXT), "over 299 rows")
    refused(of_file(tmp_path, LOG.to_parquet(), "log.parquet"), "over 299 rows")
    monkeypatch.setattr(limits, "BYTES", len(TEXT) - 1)
    refused(of_file(tmp_path, gzip.compress(TEXT.encode())), "too large")
