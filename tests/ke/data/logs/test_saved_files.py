"""However a log was saved, it gives the tracks of the clean one."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest

from ke.data.custom import Custom
from tests.own_logs import PROBLEM, assert_same, of_file, of_table, simulated, with_holes

LOG = with_holes(simulated())
CLEAN, TEXT = of_table(LOG), LOG.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
LINES = TEXT.splitlines(keepends=True)
GERMAN = LOG.to_csv(index=False, sep=";", decimal=",")
GROUPED = LOG.to_csv(index=False, sep=";", float_format="{:,.3f}".format)

SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"ends {end!r}": TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n \n", "\n,,,,,\n")},
    **{f"separator {mark!r}": TEXT.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    **{f"missing {word}": LOG.to_csv(index=False, na_rep=word) for word in ("NA", "n/a", "NaN", "NULL", "#N/A", "-")},
    "cp1252": TEXT.replace("run ", "Zürich ").encode("cp1252"),
    "cp1251": TEXT.replace("run ", "Поездка ").encode("cp1251"),
    "cp932": TEXT.replace("run ", "走行表 ").encode("cp932"),
    "a stray byte": TEXT.replace("run ", "é ").encode().replace("é".encode(), b"\xe9", 3),
    "gzip": gzip.compress(TEXT.encode()),
    "spaces": LOG.assign(run=LOG.run.str[4:]).to_string(index=False),
    "savetxt": "# " + LOG.assign(run=LOG.run.str[4:]).to_csv(index=False, sep=" ", na_rep="nan"),
    "decimal commas": GERMAN,
    "quoted decimal commas": LOG.to_csv(index=False, decimal=","),
    "thousands commas": GROUPED,
    "thousands points": GROUPED.translate(str.maketrans(".,", ",.")),
    "thousands spaces": GROUPED.translate(str.maketrans(".,", ",\xa0")),
    "minus signs": TEXT.replace("-", "\u2212"),
    "exponents": LOG.to_csv(index=False, float_format="%+.8E"),
    "quotes": LOG.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "an index": LOG.to_csv(),
    "header as words": " Run , T ,X,Y,GPS X,gps-y\n" + BODY,
    "header on two lines": 'run,t,x,y,"gps\nx","gps\ny"\n' + BODY,
    "title": "Runs of May, with x and y\n\nExported;2024\n" + TEXT,
    "padded title": "Runs;;;;;\n;;;;;\n" + GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "groups above": ",,truth,,sensor,\n" + TEXT,
    "units": f"{HEADER}\n,s,m,m,[m],[m]\n{BODY}",
    "dashes": f"{HEADER}\n,-,-,-,-,-\n{BODY}",
    "totals": TEXT + "Total,4350,1,2,3,4\n",
    "fence": f"```csv\n{TEXT}```\n",
    "comment": "".join([*LINES[:9], "# the cable came loose\n", *LINES[9:]]),
    "joined files": "".join([*LINES[:40], "\ufeff" + LINES[0], *LINES[40:]]),
    "rows twice": "".join([*LINES, *LINES[5:50]]),
    "some trailing commas": "".join(line.replace("\n", ",,\n") if i % 9 == 1 else line for i, line in enumerate(LINES)),
    "trailing commas below the header": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "no last line end": TEXT.strip(),
    "notes": LOG.assign(note='a "b"; c,\nd').to_csv(index=False),
    "shuffled": LOG.sample(frac=1, random_state=0)[LOG.columns[::-1]].to_csv(index=False),
    "ids as floats": re.sub(r"run (\d),1,", r"\1.0,1.0,", TEXT).replace("run ", ""),
    "ids as dates": re.sub(r"run (\d)", lambda m: f"{28 - int(m[1])}/{int(m[1]) + 1}/2024", TEXT),
    "truth and measurements in rows of their own": pd.concat([LOG.iloc[:, :4], LOG.drop(columns=["x", "y"])]).to_csv(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_text_file(name, tmp_path):
    assert_same(of_file(tmp_path, SAVED[name]), CLEAN)


@pytest.mark.parametrize("page", ["cp1251", "gbk", "cp1250"])
def test_column_names_settle_the_code_page(page, tmp_path):
    name = {"cp1251": "время", "gbk": "时间", "cp1250": "čas"}[page]
    benchmark = of_file(tmp_path, TEXT.replace(",t,", f",{name},").encode(page), time=name)
    assert_same(benchmark, CLEAN)
    assert f"read as {page}" in benchmark.splits.note


def test_a_mark_for_no_value_is_pointed_out_until_it_is_listed(tmp_path):
    text = LOG.to_csv(index=False, na_rep="-9999.0")
    assert "add `missing: -9999`" in of_file(tmp_path, text).splits.note
    assert_same(of_file(tmp_path, text, missing=-9999), CLEAN)
    assert_same(of_file(tmp_path, LOG.to_csv(index=False, na_rep="No fix"), missing="no fix"), CLEAN)
    assert "Warning" not in CLEAN.splits.note


def test_the_option_decimal_settles_what_the_file_cannot(tmp_path):
    log = LOG.assign(**{name: (LOG[name] / 10 + 500).round(3) for name in LOG.columns[2:]})
    text = log.to_csv(index=False, sep="\t", decimal=",", float_format="%.3f")
    with pytest.raises(ValueError, match=r"row 2, column x: .* set `decimal`"):
        of_file(tmp_path, text).load()
    assert_same(of_file(tmp_path, text, decimal="comma"), of_table(log))
    assert_same(of_file(tmp_path, text.replace("\t", ";")), of_table(log))
    assert_same(of_file(tmp_path, text.replace("\t", ";").replace(",", ".")), of_table(log))


def test_parquet_npz_and_arrays(tmp_path):
    LOG.astype({"run": "category"}).set_index("t").to_parquet(tmp_path / "log.parquet")
    np.savez(tmp_path / "columns.npz", **{name: np.array(LOG[name].tolist()) for name in LOG})
    for name in "log.parquet", "columns.npz":
        assert_same(Custom(tmp_path / name, PROBLEM), CLEAN)
    truth, measurements = LOG[["x", "y"]].to_numpy(), LOG[["gps_x", "gps_y"]].to_numpy()
    np.savez(tmp_path / "joined.npz", states=truth, z=measurements, lengths=[30] * 10)
    truth, measurements = truth.reshape(10, 30, 2), measurements.reshape(10, 30, 2)
    np.savez(tmp_path / "stacked.npz", states=truth, z=measurements)
    for name in "joined.npz", "stacked.npz":
        assert_same(Custom(tmp_path / name, {"truth": "states", "observed": "z", "motion": "constant_velocity"}), CLEAN)
    assert_same(Custom.from_arrays(truth, measurements, "constant_velocity"), CLEAN)
    assert_same(Custom.from_arrays(list(truth), measurements.tolist(), "constant_velocity", [range(30)] * 10), CLEAN)
    assert_same(of_table(LOG.set_index(["run", "t"]).astype("Float64")), CLEAN)
    assert_same(of_table(LOG.astype(object).fillna("n/a")), CLEAN)


@pytest.mark.parametrize("layout", ["a file a track", "parts of one table", "the same id in each"])
def test_a_folder(layout, tmp_path):
    (tmp_path / "README.txt").write_text("Runs of May")
    (tmp_path / "._0.csv").write_bytes(b"\0\5")
    size = 47 if layout == "parts of one table" else 30
    for i, (_, part) in enumerate(LOG.groupby(LOG.index // size)):
        part = {"a file a track": part.drop(columns="run"), "the same id in each": part.assign(run=1)}.get(layout, part)
        if i % 3:
            part.to_csv(tmp_path / f"day {i + 5}.CSV", index=False, sep=",;"[i % 2])
        else:
            part.to_parquet(tmp_path / f"day {i + 5}.parquet")
    assert_same(Custom(tmp_path, PROBLEM), CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        "---\nTrack: RUN  # ü\ntime:\xa0t\ntruth: x, y\nobserved:\n\t- gps_x\n\t- gps_y\nmotion: Constant Velocity\n",
        '{"track": "run", "time": "t", "truth": ["x", "y"], "observed": ["gps_x", "gps_y"], "split": null, "motion": '
        '{"F": [[1, 0, 1e0, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 1]], "H": [[1, 0, 0, 0], [0, 1, 0, 0]]}}',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_problem_file(text, encoding, tmp_path):
    (tmp_path / "problem.yaml").write_text(text, encoding)
    assert_same(Custom.from_table(LOG, tmp_path / "problem.yaml"), CLEAN)
