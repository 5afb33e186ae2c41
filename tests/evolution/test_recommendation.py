"""What a search ships and says on logs where a discovered filter does, and does not, hold up."""

import json

import numpy as np
import pytest

import ke
from ke.cli.main import main
from tests.own_logs import save, simulated
from tests.problems import kalman_with

GATE = kalman_with(
    "memory[0] = (memory[0] + 1) * np.tanh(0.001 * y @ np.linalg.solve(R, y)) ** 4",
    "R = R * (1 + 10000.0 * np.tanh(memory[0]) / (1 + (memory[0] / 10) ** 4))",
)
GATE = GATE.replace("z):", "z, memory):").replace("return x, P", "return x, P, memory")
POSITION, GPS = ["x", "y"], ["gps_x", "gps_y"]


def run(folder, log, capsys, *sources, task="se", **keys):
    (folder / "seeds").mkdir()
    for i, source in enumerate(sources):
        (folder / "seeds" / f"mine_{i}.py").write_text(source)
    small = "--trainer.max_epochs 1 --model.iterations 1 --model.islands 1 --model.prompts 1 --model.children 1"
    small += " --model.textbook false" + f" --model.candidate_budget {len(sources)}" * bool(sources)
    flags = [*small.split(), "--model.workers", "1", "--trainer.logger", "false", "--out", str(folder / "run")]
    flags += ["--model.seed_filters", str(folder / "seeds")] * bool(sources)
    main(["fit", "--task", task, *save(folder, log, **keys), *flags])
    return json.loads((folder / "run/results.json").read_text()), " ".join(capsys.readouterr().out.split())


def with_bursts(*tracks):
    log = simulated(40, 50)
    log["part"] = np.repeat(["train", "validation", "test"], [1200, 400, 400])
    log.loc[(log.index // 50).isin(tracks) & log.t.between(20, 24), GPS] += 300
    return log


@pytest.mark.parametrize("task", ["se", pytest.param("nsp", marks=pytest.mark.slow)])
def test_where_no_filter_helps_the_measurements_are_shipped_and_no_gain_is_claimed(tmp_path, capsys, task):
    log, rng = simulated(40, 40), np.random.default_rng(5)  # with seed 0, the offsets would be the first speeds
    if task == "nsp":  # it jumps about, so the last place is the best guess
        log[POSITION] = rng.normal(0, 30, (len(log), 2)).cumsum(0)
    log[GPS] = log[POSITION].to_numpy() + rng.normal(0, 3, (40, 2)).repeat(40, axis=0)
    log.loc[log.t == 7, GPS] = np.nan if task == "nsp" else log[GPS]
    results, printed = run(tmp_path, log, capsys, task=task)
    rows = results["rows"]
    assert results["recommendation"]["choice"] == "obs" and rows["oke"]["rmse"] == pytest.approx(rows["obs"]["rmse"])
    assert "Ship the raw measurements" in printed and "drift slowly" in printed
    assert abs(rows["oke"].get("over_plain", rows["oke"])["gain"]) < 0.01 and "gain over kf" not in printed
    assert all(
        sentence[:60] in (tmp_path / "run/report.html").read_text()
        for sentence in results["recommendation"]["text"][1:2]
    )
    track = log[log.run == log.groupby("run").x.std().idxmax()]
    estimates = ke.load(tmp_path / "run/checkpoints/best.ckpt").run(track[GPS])
    np.testing.assert_allclose(estimates[:, :2], track[GPS].ffill())
    if task == "se":
        speeds = track[POSITION].diff().to_numpy()
        assert np.abs(estimates[:, 2:] - speeds)[5:].mean() < 0.2 * np.abs(speeds[5:]).mean()


def test_a_gate_is_shipped_if_several_bursts_speak_for_it(tmp_path, capsys):
    locks_out = kalman_with("y = y * (y @ y < 10000)")
    results, printed = run(
        tmp_path, with_bursts(2, 9, 15, 21, 27, 30, 33, 36, 38), capsys, GATE, locks_out, split="part"
    )
    advice = results["recommendation"]
    assert (
        advice["choice"] == "discovered"
        and "holds the discovered filter (oke)" in printed
        and "estimates the state now" in printed
    )
    assert 0.5 < advice["low"] < advice["gain"] < advice["high"]
    log = [json.loads(line) for line in (tmp_path / "run/attempts.jsonl").read_text().splitlines()]
    assert log[1]["status"] == "ruled_out" and log[1]["reason"] in printed
    assert f"attempt 2, by file:mine_1.py: {log[1]['reason']}" in printed
    assert "2, by file:mine_1.py" in (tmp_path / "run/report.html").read_text()


def test_a_guard_stays_though_the_log_never_needs_it(tmp_path, capsys):
    log = simulated(40, 40)
    log[GPS] += 6
    source = kalman_with(
        "y = y - 6.0", "R = R * np.where(y @ np.linalg.solve(R, y) > 150, 1000, 1)", "Q = Q * 1.0", "R = R * 1.01"
    )
    winner = run(tmp_path, log, capsys, source)[0]["winner"]
    assert "np.where" in winner["source"] and "R * 1.0" not in winner["source"] and "Q = Q" not in winner["source"]
    assert any("with outliers" in (cost["guards"] or "") for cost in winner["departures"])


def test_okf_alone_says_when_the_log_cannot_tell(tmp_path, capsys):
    log = with_bursts(2, 27, 35)
    main(
        [
            "fit",
            "--method",
            "okf",
            "--task",
            "se",
            *save(tmp_path, log, split="part"),
            "--out",
            str(tmp_path / "run"),
            "--trainer.logger",
            "false",
        ]
    )
    printed = " ".join(capsys.readouterr().out.split())
    assert "cannot tell" in printed and "the worst 2% of the steps hold" in printed and "Warning: the worst" in printed
