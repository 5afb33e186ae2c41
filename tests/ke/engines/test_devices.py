"""The meta device holds no numbers, but like a GPU it rejects an operation that mixes in a CPU tensor."""

import pytest
import torch

from ke.errors import InputError
from ke.filters.dataset import Dataset
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import log_rmse
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import positive_definite
from ke.filters.runner import Runner
from tests.ke.language.programs import random_filter
from tests.problems import kalman_with, ragged

DECOMPOSING = kalman_with("R = R * np.linalg.eigvalsh(P)[0] * np.linalg.svd(P)[1][0] + np.linalg.qr(R)[1]")


@pytest.mark.parametrize("name", ["lidar", "doppler"])
@pytest.mark.parametrize(
    ("source", "task"), [(KALMAN_STEP["nsp"], "nsp"), (random_filter(3), "se"), (DECOMPOSING, "se")], ids=range(3)
)
def test_scoring_and_its_gradient_stay_on_the_device(name, source, task):
    system, noise, tracks = ragged(name, tracks=2)
    dataset = Dataset(system, task, tracks.head(5).to("meta"))
    engine = Runner(source, dataset, free=True)
    constants = torch.tensor([number.value for number in engine.numbers], dtype=torch.float64)
    parameters = Factors(positive_definite(noise, system), system, constants).to("meta")
    loss = log_rmse(engine, dataset, parameters)
    loss.backward()
    assert engine.name == "torch"
    assert loss.dtype == torch.float64
    assert loss.is_meta and parameters.vector.grad.is_meta and dataset.latest_measurements().is_meta


def test_the_fused_engine_says_that_it_needs_a_cpu():
    system, _, tracks = ragged("lidar")
    with pytest.raises(InputError, match="runs on the CPU"):
        Runner(KALMAN_STEP["se"], Dataset(system, "se", tracks.to("meta")), engine="fused")
