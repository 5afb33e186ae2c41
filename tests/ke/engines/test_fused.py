import ctypes
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from ke.data.lidar import Lidar
from ke.engines.fused import codegen
from ke.engines.fused.kernels import Kernel
from ke.engines.fused.tape import Tape
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.live import Filter
from ke.filters.noise import least_squares
from ke.filters.runner import Runner
from ke.language.graph import ELEMENTWISE
from tests.problems import kalman_with, ragged

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, -3.0, 1e-310, 1e305, 709.0, -740.0, 800.0, np.inf, -np.inf, np.nan, 8.0]


def compiled(op, *arguments, rows=50_000):
    """By machine code, or with few rows by bytecode."""
    tape = Tape()
    result = tape(op, *(tape.emit("load", i, 0) for i in range(len(arguments))))
    kernel = Kernel(tape, [(len(arguments), 0, result)])
    program, scratch = kernel.address(rows), np.empty((10, codegen.LANES))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 7)(ctypes.c_size_t.from_address(program).value)
    buffers = [*map(np.ascontiguousarray, arguments), np.empty_like(arguments[0])]
    for start in range(0, len(buffers[0]), codegen.LANES):
        pointers = [buffer[start:].ctypes.data for buffer in buffers]
        function(program, scratch.ctypes.data, *pointers, *[0] * (5 - len(pointers)))
    return buffers[-1]


@pytest.mark.parametrize("op", ELEMENTWISE)
def test_bytecode_gives_the_bits_of_machine_code(op):
    arity = getattr(ELEMENTWISE[op], "nin", 3)
    arguments = np.array(list(itertools.product([*SPECIAL[:14], 0.3, 7.7], repeat=3))).T[:arity]
    by_bytecode, by_machine = compiled(op, *arguments, rows=1), compiled(op, *arguments)
    np.testing.assert_array_equal(by_bytecode, by_machine)
    assert (np.signbit(by_bytecode) == np.signbit(by_machine))[~np.isnan(by_machine)].all()


@pytest.mark.parametrize("op", ["exp", "log", "power", "maximum", "minimum", "sign"])
def test_vector_functions_match_numpy_on_ordinary_and_special_numbers(op):
    rng = np.random.default_rng(0)
    spread = rng.normal(size=4000) * 10 ** rng.uniform(-8, 2.5, 4000)
    a = np.concatenate([spread if op == "exp" else np.exp(spread / 30), np.repeat(SPECIAL, 16)])
    b = np.concatenate([rng.normal(size=4000), np.tile(SPECIAL, 16)])
    arguments = (a, b) if op in ("power", "maximum", "minimum") else (a,)
    with np.errstate(all="ignore"):
        expected = getattr(np, op)(*arguments)
    actual = compiled(op, *arguments)
    np.testing.assert_allclose(actual[:4000], expected[:4000], rtol=2e-14 if op == "power" else 1e-15)
    np.testing.assert_allclose(actual[4000:], expected[4000:], rtol=1e-13)


def test_whole_powers_are_exact():
    assert compiled("power", np.array([2.0, 10, 3, 7] * 2), np.array([3.0, 2, 4, 1] * 2))[:4].tolist() == [
        8,
        100,
        81,
        7,
    ]


def test_the_result_is_the_same_on_any_number_of_threads_and_at_every_stage(monkeypatch):
    monkeypatch.setattr("ke.engines.fused.kernels._OPTIMIZE_AFTER_ROWS", 60_000)
    benchmark = Lidar(validation_tracks=1, test_tracks=1)
    system, tracks = benchmark.system, benchmark.splits.train
    engine = Runner(kalman_with("R = R * (1 + y @ y) ** 0.1"), Dataset(system, "se", tracks))
    dataset, noise, threads = Dataset(system, "se", tracks), least_squares(system, tracks), torch.get_num_threads()
    results = set()
    try:
        for count in [1, 3, 2] * 5:
            torch.set_num_threads(count)
            results.add(engine.mean_squared_error(dataset, noise).item())
    finally:
        torch.set_num_threads(threads)
    assert len(results) == 1
    assert set(engine.engine(dataset.conditions).step.forward(1)._stages) == {0, 1, 2}


@pytest.mark.parametrize("name", ["fused", "torch"])
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("P = P + np.linalg.inv(P * (z[0] != {last}))", "line 8: fails on the data: LinAlgError: a matrix is singular"),
        ("x = x + math.sqrt(-1.0 * (z[0] == {last}))", "line 8: fails on the data: ValueError: math domain error"),
        ("x = x / (z[0] != {last})", "fails on the data: an estimate is not finite"),
    ],
)
def test_one_bad_step_of_one_track_fails_the_filter(name, line, reason):
    system, noise, tracks = ragged("lidar", missing=0.0)
    last = tracks.observations[tracks.starts[2] - 1, 0].item()
    engine = Runner(kalman_with(line.format(last=last)), Dataset(system, "se", tracks), engine=name)
    with pytest.raises(Refused) as refusal:
        engine.mean_squared_error(Dataset(system, "se", tracks), noise)
    assert str(refusal.value) == reason
    assert engine.mean_squared_error(Dataset(system, "se", tracks.select([0, 2, 3])), noise).isfinite()


def test_threads_can_share_a_fresh_filter():
    system, noise, tracks = ragged("lidar")
    online = Filter(Fitted(kalman_with("R = R * (1 + y @ y) ** 0.1"), noise, system, "se"))
    measurements = tracks.select([4]).observations.numpy()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(online.run, [measurements] * 8))
    assert all(np.array_equal(run, online.run(measurements)) for run in runs)


def test_a_very_long_step_goes_to_torch():
    system, _, tracks = ragged("doppler")
    source = kalman_with("for _ in range(150):", "    P = P @ P / np.trace(P)")
    assert Runner(source, Dataset(system, "se", tracks)).name == "torch"
