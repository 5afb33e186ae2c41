"""The paper's printed filters, on steps small enough to work out by hand."""

import numpy as np
import pytest

from baselines.paper import FILTERS, Paper
from ke.data.doppler import Doppler
from ke.errors import InputError
from tests import oracle
from tests.problems import small_lidar
from tests.training import rows_of, trainer_in

EYE, ZERO = np.eye(2), np.zeros(2)


def step(name, P, z, Q=EYE):
    return oracle.load(FILTERS[name].read_text())(EYE, EYE, Q, EYE, ZERO, P, np.array(z, dtype=float))


def test_the_mot_filter():
    # The Kalman gain is 1/2. The squares are 0.25 and 0: their mean and deviation are 1/8, their mean square is 1/32.
    gate = (1 + np.tanh(1 / 32 + 1 / 64)) / 2
    x, P = step("mot_nsp", EYE, [0.5, 0])
    np.testing.assert_allclose(x, [gate / 4, 0])
    np.testing.assert_allclose(P, (1 - gate / 2 + np.tanh(1 / 4)) * EYE)


def test_the_free_prediction_filter():
    # The innovations 4 and -30 become 8 and -40, and the gain is 1/2.
    x, P = step("doppler_free_nsp", EYE, [4, -30])
    np.testing.assert_allclose(x, [0.9 * 4 + 0.4, 0.9 * -20 - 3])
    np.testing.assert_allclose(P, 1.4 * EYE)


def test_the_free_estimation_filter():
    # The Kalman gains are 1/2 and 3/4, so the first becomes 0.65 / 2 + 0.35 * 3/4.
    x, P = step("doppler_free_se", np.diag([0.8, 2.4]), [10, 10], Q=0 * EYE)
    np.testing.assert_allclose(x, [5.875, 7.5])
    np.testing.assert_allclose(P, np.diag([0.85 * 0.4125 * 0.8, 0.85 * 0.25 * 2.4]), atol=1e-12)


@pytest.mark.slow
def test_the_rows_are_those_of_the_printed_source(tmp_path):
    benchmark, module = Doppler("free", train_tracks=50, validation_tracks=30, test_tracks=4), Paper("nsp")
    rows = rows_of(trainer_in(tmp_path), module, benchmark)
    assert list(rows) == ["obs", "kf", "okf", "okf_full", "paper_unfitted", "paper"]
    source, noise = FILTERS["doppler_free_nsp"].read_text(), module.filters["paper"].parameters
    assert rows["paper"]["rmse"] == pytest.approx(
        oracle.rmse(source, benchmark.system, "nsp", noise, benchmark.splits.test)
    )
    validation = module.dataset("validation", benchmark.splits.validation)
    assert module.rmse("paper", validation) < module.rmse("paper_unfitted", validation)


def test_other_cells_are_refused(tmp_path):
    with pytest.raises(InputError, match="prints no filter for lidar se"):
        trainer_in(tmp_path).fit(Paper("se"), datamodule=small_lidar())
