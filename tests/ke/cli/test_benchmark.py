"""`benchmark`, on a folder of small logs."""

import json

import pytest
import yaml

from ke.cli.field.benchmark import Outcome, table
from ke.cli.field.logs import find_logs
from ke.cli.main import main
from tests.own_logs import PROBLEM, simulated


@pytest.fixture
def logs(tmp_path):
    folder = tmp_path / "logs" / "boat"
    folder.mkdir(parents=True)
    simulated().to_csv(folder / "tracks.csv", index=False)
    simulated().drop(columns="gps_y").to_csv(folder / "broken.csv", index=False)
    alone = {key: value for key, value in PROBLEM.items() if key != "truth"}
    for name, problem in {"plain": PROBLEM, "broken": PROBLEM, "alone": alone, "odd": PROBLEM | {"colour": 1}}.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(problem))
    return folder.parent


def test_each_problem_file_with_truth_is_a_log_and_the_others_get_a_reason(logs):
    (logs.parent / "NCLT").mkdir()
    found, left_out = find_logs(logs, logs.parent)
    assert list(found) == ["boat/broken", "boat/plain", "NCLT"]
    assert (
        str(logs / "boat/tracks.csv") in found["boat/plain"] and str(logs / "boat/broken.csv") in found["boat/broken"]
    )
    assert "no truth" in left_out["boat/alone"] and "colour" in left_out["boat/odd"] and "MOT17" in left_out


def test_regret_is_the_median_over_seeds_of_what_was_shipped_over_the_best_row():
    seeds = [
        Outcome({"kf": 4.0, "imm": 2.0, "oke": own}, choice, 7)
        for own, choice in [(4, "kf"), (4, "kf"), (1, "discovered")]
    ]
    text = table({"a": seeds, "b": [Outcome({"kf": 3.0, "oke": 3.0}, "kf", 1)]})
    cells = [cell.strip() for cell in text.splitlines()[2].split("|")[1:-1]]
    assert cells == ["a", "", "4", "", "", "", "2", "4", "kf (2), discovered (1)", "2.00", "7"]
    assert text.endswith("Regret is 1.414 in the geometric mean, and at most 2.00, on a.")


def test_a_folder_without_logs_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["benchmark", str(tmp_path), "--out", str(tmp_path / "out")])
    assert "there is no log with truth" in capsys.readouterr().err


@pytest.mark.slow
def test_it_prints_the_table_and_goes_on_past_a_log_that_fails(logs, tmp_path, capfd):
    small = {"trainer": {"max_epochs": 1, "logger": False}, "model": {"init_args": {"iterations": 1, "islands": 1}}}
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(small))
    with pytest.raises(SystemExit) as stop:
        main(f"benchmark {logs} --seed 0 --config {tmp_path}/small.yaml --out {tmp_path}/out".split())
    printed, results = capfd.readouterr(), json.loads((tmp_path / "out/boat/plain-seed0/results.json").read_text())
    assert stop.value.code == 1 and "boat/broken-seed0 failed" in printed.err and results["task"] == "se"
    assert (tmp_path / "out/table.md").read_text() in printed.out and "boat/alone is left out" in printed.out
    assert all(f"| {row['rmse']:.4g} " in printed.out for row in results["rows"].values())
