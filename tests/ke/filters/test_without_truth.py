"""Fitting and scoring by the likelihood of later measurements."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter
from scipy import stats

import ke
from baselines.lstm import LSTM
from ke.cli.main import main
from ke.data.custom import Custom
from ke.filters.calibration import calibrated
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.forecasts import Forecasts
from ke.filters.kalman import KALMAN_STEP
from ke.filters.metrics import consistency
from ke.filters.parameters import Parameters
from tests.logs import SHAPE, logged, train_split, walks
from tests.models import PROBLEM as ROBOT
from tests.models import drive
from tests.own_logs import of_table, simulated
from tests.problems import ragged

SHORT = "--trainer.max_epochs 1 --model.islands 2 --model.iterations 2 --model.workers 1".split()


def unknown(task, horizon=1):
    system, noise, tracks = ragged("lidar")
    system = replace(system, scoring="likelihood", resolution=(0.5, 0.5), horizon=horizon)
    data = Dataset(system, task, replace(tracks, states=tracks.states * np.nan))
    return Fitted(KALMAN_STEP[task], noise, system, task), data


@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("horizon", [1, 4])
def test_the_loss_is_students_likelihood_of_filterpys_predictions(task, horizon):
    fitted, data = unknown(task, horizon)
    (Q, R, P0), F, H, expected = (
        (part.numpy() for part in fitted.parameters.noise),
        *map(np.array, (data.system.F, data.system.H)),
        [],
    )

    def loss(x, P, steps, z):
        for _ in range(steps):
            x, P = F @ x, F @ P @ F.T + Q
        scale = 0.75 * (H @ P @ H.T + R + 0.5 * np.eye(2))
        return -(stats.multivariate_t(H @ x, scale, df=4).logpdf(z) + np.log(2 * np.pi * 0.75)) / 2 - 0.6

    for track in data.tracks.observations.split(data.tracks.lengths.tolist()):
        kf, z = KalmanFilter(4, 2), track.numpy()
        kf.F, kf.H, kf.Q, kf.R, kf.x, kf.P = F, H, Q, R, H.T @ z[0], P0
        measured = np.flatnonzero(~np.isnan(z[:, 0])).tolist()
        for t in range(1, len(z)):
            if t in measured:
                later = [*measured[measured.index(t) + horizon - 1 :], t][0]
                near, far = (loss(kf.x, kf.P, row - t + 1, z[row]) for row in (t, later))
                expected.append(far + (near - far) / horizon)
            kf.predict()
            kf.update(z[t] if t in measured else None)
    np.testing.assert_allclose(fitted.losses(data), expected, rtol=1e-9)
    for engine in ("torch", "fused"):
        square = fitted.runner(data, engine).mean_squared_error(data, fitted.parameters)
        assert square.sqrt().item() == pytest.approx(np.exp(np.mean(expected)), rel=1e-9)


def test_the_tracks_gradients_add_up_to_that_of_the_squared_score():
    fitted, data = unknown("se", 2)
    R = fitted.parameters.R.clone().requires_grad_()
    square = fitted.runner(data, "torch").mean_squared_error(data, fitted.parameters._replace(R=R))
    errors, gradients = fitted.runner(data, "fused").by_track(data, fitted.parameters)
    assert errors.sum().item() == pytest.approx(square.item() * len(data.rows))
    torch.testing.assert_close(gradients.sum(0)[16:20], torch.autograd.grad(square, R)[0].flatten() * len(data.rows))


@pytest.mark.parametrize("outliers", [0, 0.02])
def test_the_noise_is_found_and_outliers_do_not_rule(tmp_path, outliers):
    rng = np.random.default_rng(0)
    data = train_split(tmp_path, z=walks(rng, 0.1) + rng.normal(0, 2, SHAPE) + 30 * (rng.random(SHAPE) < outliers))
    Q, R, _, _ = Fitted.kalman(data.system, "se", data.tracks).parameters
    assert R.sqrt().item() == pytest.approx(2, rel=0.3 if outliers else 0.1)
    assert Q[1, 1].sqrt().item() == pytest.approx(0.1, rel=0.5 if outliers else 0.25)


def test_a_filter_with_the_wrong_gain_is_not_white(tmp_path):
    rng = np.random.default_rng(0)
    data = train_split(tmp_path, z=walks(rng, 0.3) + rng.normal(size=SHAPE))
    right = Fitted.kalman(data.system, "se", data.tracks)
    sluggish = replace(right, parameters=right.parameters._replace(Q=right.parameters.Q / 50))
    good, bad = (Forecasts(data, each.parameters, each.estimates(data)).summary() for each in (right, sluggish))
    assert good["white"] and good["innovations_in_gate"] == pytest.approx(0.95, abs=0.025)
    assert not bad["white"] and bad["autocorrelation"] > 0.3 and bad["prediction_error"] > good["prediction_error"]


def test_a_p_that_is_only_a_tuning_device_is_calibrated_without_truth(tmp_path):
    rng = np.random.default_rng(0)
    z = (x := walks(rng, 0.3)) + rng.normal(size=SHAPE)
    blind, seen = train_split(tmp_path, z=z), train_split(tmp_path, x=x, z=z)
    kf = Fitted.kalman(blind.system, "se", blind.tracks)
    shrunk = replace(kf, parameters=Parameters(*(part / 100 for part in kf.parameters)))  # the gain stays
    before, after = (
        consistency(seen, *each.estimates(seen))["in_gate"]
        for each in (shrunk, calibrated(shrunk, blind, kf.parameters))
    )
    assert before < 0.3 and after == pytest.approx(0.95, abs=0.03)


def test_a_receiver_that_mostly_repeats_itself_has_a_finite_score(tmp_path):
    rng = np.random.default_rng(0)
    data = train_split(tmp_path, z=(rng.normal(size=SHAPE) * (np.arange(SHAPE[1]) > 50)).cumsum(1))
    assert Fitted.kalman(data.system, "se", data.tracks).losses(data).mean().exp() > 0.03


def test_a_model_with_inputs_angles_and_partial_measurements_needs_no_truth():
    drives = [drive(seed=seed) for seed in range(15)]
    names = ["east", "north", "range", "bearing", "t", "gyro", "beacon_east", "beacon_north"]
    table = dict(zip(names, np.vstack([np.column_stack([x[:, :2], *rest]) for x, *rest in drives]).T, strict=True))
    errors = []
    for truth in ROBOT["truth"], None:
        keys = ROBOT | {"track": "run", "time": "t"}
        seen, fitted_on = (
            Custom.from_table(table | {"run": np.arange(600) // 40}, keys | {"truth": own})
            for own in (ROBOT["truth"], truth)
        )
        data = Dataset(seen.system, "se", seen.splits.test)
        errors.append(Fitted.kalman(fitted_on.system, "se", fitted_on.splits.train).losses(data).mean().sqrt())
    assert errors[1] < 1.15 * errors[0]


def test_a_little_truth_counts_beside_the_measurements(tmp_path, capsys):
    """The error wanders like the target, so only truth shows how large it is."""
    rng = np.random.default_rng(0)
    x = walks(rng, 0.3)
    z, deviations = x + rng.normal(0, 3, (SHAPE[0], 1)) + rng.normal(0, 0.3, SHAPE), []
    for name, truth in {"none": {}, "little": {"x": np.where(np.arange(SHAPE[1]) % 20 == 10, x, np.nan)}}.items():
        (tmp_path / name).mkdir()
        main(["fit", "--method", "kf", *logged(tmp_path / name, **truth, z=z)])
        live = ke.load(tmp_path / name / "run/checkpoints/best.ckpt")
        [live.step(value) for value in z[0, :, None]]
        deviations.append(live.P[0, 0] ** 0.5)
    row = json.loads((tmp_path / "little/run/results.json").read_text())["rows"]["kf"]
    assert "There is little truth" in capsys.readouterr().out and 1 < row["rmse"] < 5 and row["score"]
    main(["report", str(tmp_path / "little/run")])
    assert f"{row['score']:#.5g}" in (tmp_path / "little/run/report.html").read_text()
    assert deviations[0] < 0.4 and deviations[1] > 2 * deviations[0]


def test_a_network_goes_by_a_little_truth_alone_and_others_need_none_in_train():
    log = simulated().assign(split=np.repeat(["train", "validation", "test"], [180, 60, 60]))
    sparse = of_table(log.assign(x=log.x.where(log.t == 9)))
    assert sparse.system.scoring == "both"
    sparse.serve(LSTM())
    assert sparse.system.scoring == "truth"
    assert of_table(log.assign(x=log.x.where(log.split == "test")), split="split").system.scoring == "both"


def test_a_network_says_that_it_needs_truth(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "--method", "lstm", *logged(tmp_path, z=walks(np.random.default_rng(0), 1))])
    assert "lstm needs truth" in capsys.readouterr().err


@pytest.mark.slow
def test_a_search_without_truth_rejects_outliers_as_a_test_with_truth_shows(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x = walks(rng, 0.1)
    z = (
        x
        + rng.normal(size=SHAPE)
        + 30 * (rng.random(SHAPE) < 0.04) * rng.normal(size=SHAPE) * (np.arange(SHAPE[1]) > 2)
    )
    main(["fit", *logged(tmp_path, z=z), *SHORT])
    results, printed = json.loads((tmp_path / "run/results.json").read_text()), capsys.readouterr().out
    assert results["format"] == 2 and results["recommendation"]["choice"] in ("robust", "discovered")
    assert "validation score" in printed and "white" in printed and "RMSE of" not in printed
    assert f"{results['rows']['oke']['score']:#.5g}" in (tmp_path / "run/report.html").read_text()
    (tmp_path / "truth").mkdir()
    flags = logged(tmp_path / "truth", x=x, z=z)
    main(["test", "--ckpt_path", f"{tmp_path}/run/checkpoints/best.ckpt", *flags[:6], *flags[8:]])
    rows = json.loads((tmp_path / "truth/run/results.json").read_text())["rows"]
    assert rows["oke"]["rmse"] < min(0.9, rows["kf"]["rmse"] / 2)
    assert rows["oke"]["covariance"]["in_gate"] > 0.9
