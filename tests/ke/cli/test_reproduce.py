"""`reproduce`, with a budget of almost nothing."""

import json
from pathlib import Path

import pytest
import yaml

from baselines.paper import FILTERS
from ke.cli.main import main
from ke.cli.reproduce.budget import read_budget
from ke.cli.reproduce.plan import BENCHMARKS, plan
from ke.cli.short_forms import names, parse

FEW = "--data.train_tracks 8 --data.validation_tracks 4 --data.test_tracks 4"
FEW += " --trainer.logger false --trainer.max_epochs 1"


def command(tmp_path, methods, *more, **studies):
    (tmp_path / "budget.yaml").write_text(yaml.safe_dump({"methods": methods, "studies": studies}))
    return ["reproduce", "--budget", str(tmp_path / "budget.yaml"), "--out", str(tmp_path / "out"), *more]


@pytest.mark.parametrize("budget", names("budgets"))
def test_a_shipped_budget_covers_the_paper(budget, tmp_path):
    (tmp_path / "MOT20").mkdir()
    planned = plan(read_budget(budget), BENCHMARKS, ["se", "nsp"], [0, 1], tmp_path)
    jobs = {job.name: job for job in planned.jobs}
    assert len(jobs) == len(planned.jobs) and planned.lacking == ["nclt"]
    # 13 cells, each with four methods that have no seed and four that have, and the three printed filters.
    assert sum(name.startswith("cells/") for name in jobs) == 13 * (4 + 4 * 2) + 3
    assert {name[6:-6].replace("-", "_") for name in jobs if name.endswith("-paper")} == set(FILTERS)
    assert sum(name.startswith("transfer/") and "-nsp-oke-seed0" in name for name in jobs) == 5 * 4
    assert {f"size/doppler_free-nsp-oke-seed1-{size}" for size in (20, 1000)} <= set(jobs)
    for job in {(job.method, job.name[:4]): job for job in planned.jobs}.values():
        parse(job.words + ["--ckpt_path", "x"] * bool(job.tests))


@pytest.mark.slow
def test_it_goes_on_past_a_failure_and_skips_what_has_finished(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    cells = ["--jobs", "2", "--benchmark", "doppler_toy", "doppler_close", "nclt", "--task", "se"]
    methods, studies = {"kf": "--data.train_tracks 0", "okf": FEW}, {"time": {"benchmarks": ["doppler_toy"]}}
    with pytest.raises(SystemExit) as stop:
        main(command(tmp_path, methods, *cells, **studies))
    printed = capfd.readouterr()
    assert stop.value.code == 1 and "doppler_toy-se-kf failed: train_tracks must be at least 1" in printed.err
    assert f"nclt is left out, as there is no {Path('data/NCLT')}" in printed.out
    results = tmp_path / "out/cells/doppler_close-se-okf/results.json"
    written, timing = results.stat().st_mtime_ns, json.loads((tmp_path / "out/timing.json").read_text())
    assert [(row["method"], row["engine"]) for row in timing["rows"]] == [("okf", "fused"), ("okf", "torch")]
    assert (
        f"{json.loads(results.read_text())['rows']['okf']['rmse']:#.4g}" in (tmp_path / "out/report.html").read_text()
    )

    # One run is made to look cut short, so it goes on from its checkpoint.
    state = tmp_path / "out/cells/doppler_toy-se-okf/job.json"
    state.write_text(state.read_text().replace("true", "false"))
    main(command(tmp_path, methods | {"kf": FEW}, *cells, **studies))
    printed = capfd.readouterr().out
    assert "4 runs" in printed and "of which 1 have finished" in printed and "Timing 2 runs" in printed
    assert results.stat().st_mtime_ns == written
    assert "--ckpt_path" in json.loads(state.with_name("results.json").read_text())["command"]

    with pytest.raises(SystemExit):
        main(command(tmp_path, {"okf": FEW + " --engine torch"}, *cells))
    assert "was run with other flags" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("methods", "more", "message"),
    [
        ({"okff": ""}, [], "methods must be a mapping with keys from"),
        ({"okf": 3}, [], "one line of text"),
        ({"okf": ""}, ["--benchmark", "mot", "--task", "nsp"], "there is no data/MOT20"),
        ({"paper": ""}, ["--benchmark", "lidar"], "no cell has that"),
        ({"okf": ""}, ["--datasets", "nowhere"], "no folder nowhere"),
    ],
)
def test_a_mistake_stops_it_before_any_run(methods, more, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(command(tmp_path, methods, *more))
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
