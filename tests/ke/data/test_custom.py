"""The tracks and the system that a log gives."""

import json

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter

from ke.cli.main import main
from ke.data.custom import Custom
from ke.errors import InputError
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from tests.own_logs import assert_same, of_table, parts, save, simulated, with_holes

TRUTH, READING = ["x", "y"], ["gps_x", "gps_y"]
DAMPED = {"F": [[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 0.9, 0], [0, 0, 0, 0.9]], "H": np.eye(2, 4)}


def each(tracks):
    return [tracks.select([i]) for i in range(len(tracks))]


def gradient(values, times):
    known, result = ~np.isnan(values), np.full(len(values), np.nan)
    result[known] = np.gradient(values[known], times[known])
    return result


@pytest.mark.parametrize("seed", range(3))
def test_a_messy_log_gives_what_a_loop_over_its_tracks_does(seed):
    rng, log = np.random.default_rng(seed), simulated(seed=seed)
    log["t"] = rng.uniform(0.5, 2, len(log)).cumsum()
    log[TRUTH + READING] = log[TRUTH + READING].mask(rng.random((len(log), 4)) < 0.3)
    log["part"] = np.repeat(["Train"] * 6 + ["val"] * 2 + ["test"] * 2, 30)
    benchmark = of_table(log.sample(frac=1, random_state=seed), motion="constant_acceleration", split="part")
    step, system = benchmark.system.dt, benchmark.system
    assert system.timed and system.partial and system.F[0] == (1, 0, step, 0, step**2 / 2, 0)
    tracks = [track for part in parts(benchmark) for track in each(part)]
    for track, (_, rows) in zip(tracks, log.groupby("run"), strict=True):
        first = int(rows[READING].ffill().notna().all(axis=1).argmax())
        measurements = np.vstack([rows[READING].ffill().iloc[first], rows[READING].iloc[first + 1 :]])
        times, states = rows.t.to_numpy()[first:], list(rows[TRUTH].to_numpy()[first:].T)
        for i in range(4):
            states.append(gradient(states[i], times))
        np.testing.assert_array_equal(track.observations, measurements)
        np.testing.assert_allclose(track.states, np.transpose(states), atol=1e-9)
        np.testing.assert_allclose(track.dt, [step, *np.diff(times)])


def test_the_kalman_filter_of_a_log_with_dropped_rows_in_utm_is_filterpys():
    log = simulated().drop(range(3, 300, 7))
    log[TRUTH + READING] += [5e5, 5.5e6, 5e5, 5.5e6]
    benchmark = of_table(log)
    kf, track = Fitted.kalman(benchmark.system, "se", benchmark.splits.train), benchmark.splits.test.select([0])
    oracle = KalmanFilter(4, 2)
    oracle.F, oracle.H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
    oracle.Q, oracle.R, oracle.P = (matrix.numpy() for matrix in kf.parameters.noise)
    oracle.x = np.append(track.observations[0], [0, 0])
    for z, dt in zip(track.observations[1:].numpy(), track.dt[1:], strict=True):
        for _ in range(int(dt)):
            oracle.predict()
        oracle.update(z)
    np.testing.assert_allclose(kf.estimate(Dataset(benchmark.system, "se", track))[-1], oracle.x, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("tracks", "sizes"), [(1, [1, 1, 1]), (4, [4, 4, 4]), (5, [3, 1, 1]), (7, [4, 2, 1]), (50, [30, 10, 10])]
)
def test_every_row_is_in_one_split(tracks, sizes):
    log = simulated(tracks)
    splits = parts(of_table(log))
    assert [len(part) for part in splits] == sizes
    assert sorted(torch.cat([part.states[:, 0] for part in splits]).tolist()) == sorted(log.x)


def test_nothing_crosses_a_cut_in_time():
    log = simulated(2, 100)
    changed = log.copy()
    changed.loc[log.t >= 80, TRUTH + READING] += 1000
    ours, theirs = of_table(log), of_table(changed)
    assert [part.lengths.tolist() for part in parts(ours)] == [[60, 60], [20, 20], [20, 20]]
    assert ours.splits.validation.states.equal(theirs.splits.validation.states)
    torch.testing.assert_close(ours.splits.test.states[:, 2:], theirs.splits.test.states[:, 2:])
    assert ours.description == theirs.description and "[x, y, x_velocity, y_velocity]" in ours.description


def test_one_track_among_scraps_is_split_in_time_and_trains_in_pieces():
    log = with_holes(simulated(6, 3000))
    benchmark = of_table(log[(log.run == "run 0") | (log.t < 2)])
    train = benchmark.splits.train
    assert "in time" in benchmark.splits.note and (train.lengths >= 100).sum() == 16
    assert train.is_complete[train.starts].all() and train.states[:1800, 0].tolist() == log.x[:1800].tolist()


def test_a_column_can_leave_out_validation_but_cannot_deal_out_rows():
    log = simulated(12)
    benchmark = of_table(log.assign(part=np.repeat(["train"] * 10 + ["test"] * 2, 30)), split="part")
    assert [len(part) for part in parts(benchmark)] == [8, 2, 2]
    assert benchmark.splits.test.states[:, 0].tolist() == log.x[300:].tolist()
    with pytest.raises(InputError, match="not single rows"):
        of_table(log.assign(part=np.resize(["train", "train", "test"], 360)), split="part").load()
    with pytest.raises(InputError, match="no usable row as test"):
        of_table(log.assign(part="train"), split="part").load()


def test_the_note_says_what_was_dropped():
    log = simulated(12)
    log.loc[(log.run == "run 3") | (log.t < 2), READING] = np.nan
    log.loc[log.run == "run 4", TRUTH] = np.nan
    benchmark = of_table(log)
    assert "Dropped 80 rows" in benchmark.splits.note and "run 3, run 4" in benchmark.splits.note
    assert_same(benchmark, of_table(log[(log.t >= 2) & ~log.run.isin(["run 3", "run 4"])]))


def test_an_f_for_one_step_takes_dropped_rows_as_empty_ones_and_no_other_uneven_time():
    log = simulated()
    emptied = log.copy()
    emptied.loc[log.t % 7 == 3, TRUTH + READING] = np.nan
    assert_same(of_table(log[log.t % 7 != 3], motion=DAMPED), of_table(emptied, motion=DAMPED))
    assert_same(of_table(log.assign(t=log.t**1.1), motion=DAMPED, time=None), of_table(log, motion=DAMPED))
    with pytest.raises(InputError, match=r"row 5, column t: '4\.3' is 1\.3 after.*whole steps of 1\."):
        of_table(log.assign(t=log.t.where(log.index != 4, 4.3)), motion=DAMPED).load()


def test_an_explicit_state_may_be_in_any_order():
    log, block = simulated(), [[1, 1], [0, 1]]
    motion = {"F": np.kron(np.eye(2), block), "H": np.eye(4)[[0, 2]]}
    benchmark = of_table(log, motion=motion)
    assert benchmark.system.position == (0, 2)
    assert benchmark.splits.train.states[:, [0, 2, 1, 3]].equal(of_table(log).splits.train.states)
    whole = of_table(log.assign(u=1.0, v=2.0), truth=["x", "u", "y", "v"], motion=motion | {"score": ["y", 1]})
    assert whole.system.position == (2, 1) and (whole.splits.train.states[:, 3] == 2).all()


def test_one_series_without_track_or_time():
    x = np.random.default_rng(0).normal(size=50).cumsum()
    benchmark = Custom.from_arrays(x, x + 0.1, "random_walk")
    assert (benchmark.system.F, [part.lengths.item() for part in parts(benchmark)]) == (((1.0,),), [30, 10, 10])


def test_a_checkpoint_needs_no_problem_file(tmp_path, capsys):
    def rows(*words):
        main([*words, "--out", str(tmp_path / "run"), "--trainer.logger", "false"])
        return json.loads((tmp_path / "run/results.json").read_text())["rows"]

    log = simulated()
    fitted = rows("fit", "--method", "kf", *save(tmp_path, log))
    (tmp_path / "problem.yaml").unlink()
    (tmp_path / "log.csv").unlink()
    test = "test", "--ckpt_path", f"{tmp_path}/run/checkpoints/best.ckpt", "--data.path", f"{tmp_path}/other.csv"
    log.to_csv(tmp_path / "other.csv", sep=";")
    assert rows(*test) == fitted
    log.assign(t=log.t * 1000).to_csv(tmp_path / "other.csv")
    with pytest.raises(SystemExit):
        rows(*test)
    assert "1000 apart in time, but the filter was fitted for a step of 1." in capsys.readouterr().err


def test_a_mistake_leaves_no_run_folder(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "--out", str(tmp_path / "run"), *save(tmp_path, simulated(), time="tim")])
    assert capsys.readouterr().err.count("\n") == 1 and not (tmp_path / "run").exists()


def test_a_path_without_a_benchmark_is_a_log_of_ones_own(tmp_path, capsys):
    main(["fit", "--method", "kf", "--out", str(tmp_path / "run"), *save(tmp_path, simulated())[2:]])
    assert "custom, nsp, test split" in capsys.readouterr().out


def test_the_segway_log(shared):
    benchmark = Custom(shared / "own/segway.csv", shared / "own/segway.yaml")
    assert sum(len(part.states) for part in parts(benchmark)) == 14828
    assert not benchmark.system.timed and benchmark.system.floating == (0, 1)
    assert benchmark.splits.note.count("outages of over") == 1
