import ctypes
import itertools
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from ke.data.lidar import Lidar
from ke.engines.fused import codegen, kernels
from ke.engines.fused.layout import vectors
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


BYTECODE, *MACHINE_CODE = dict.fromkeys([*kernels.PORTABLE.values(), *kernels.STAGES.values()])


def run(stage, tape, stores, buffers):
    """In place, with one vector of each buffer after another as slot 0."""
    program = stage(tape, stores)
    function, scratch = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 7), vectors(program.slots)
    function = function(ctypes.c_size_t.from_address(program.words.ctypes.data).value)
    for start in range(0, len(buffers[0]), codegen.LANES):
        pointers = [buffer[start:].ctypes.data for buffer in buffers]
        function(program.words.ctypes.data, scratch.ctypes.data, *pointers, *[0] * (5 - len(pointers)))


def compiled(op, *arguments, stage=MACHINE_CODE[-1]):
    tape, buffers = Tape(), [*map(np.ascontiguousarray, arguments), np.empty_like(arguments[0])]
    result = tape(op, *(tape.emit("load", i, 0) for i in range(len(arguments))))
    run(stage, tape, [(len(arguments), 0, result)], buffers)
    return buffers[-1]


def assert_same_bits(actual, expected):
    np.testing.assert_array_equal(actual, expected)
    assert (np.signbit(actual) == np.signbit(expected))[~np.isnan(expected)].all()


@pytest.mark.parametrize("op", ELEMENTWISE)
def test_bytecode_gives_the_bits_of_machine_code(op):
    arity = getattr(ELEMENTWISE[op], "nin", 3)
    arguments = np.array(list(itertools.product([*SPECIAL[:15], 0.3], repeat=3))).T[:arity]
    for stage in MACHINE_CODE:
        assert_same_bits(compiled(op, *arguments, stage=stage), compiled(op, *arguments, stage=BYTECODE))


@pytest.mark.parametrize("seed", range(12))
def test_machine_code_gives_those_bits_with_more_values_than_registers_and_in_place(seed):
    rng, tape, slots = random.Random(seed), Tape(), 60
    values = [tape.emit("load", 1, slot) for slot in range(slots)] + [tape.number(0.7), tape.number(-1.5)]
    for _ in range(600):
        a, b, c = (rng.choice(values[-rng.choice([2, 8, 1000]) :]) for _ in range(3))
        plain = [op for op in codegen.INLINE if op != "sqrt"] + ["add", "subtract", "multiply", "negative"] * 2
        op = rng.choice([*plain, *["fma", "fnma"] * 5, *["arctan2", "tanh"] * (seed % 2)])
        arity = getattr(ELEMENTWISE.get(op), "nin", 3)
        values.append(tape.emit(op, *(a, b, c)[:arity]))
    stores = [(1, slot, value) for slot, value in enumerate([*values[2::-1], *rng.sample(values, 300)])]
    results = []
    for stage in (BYTECODE, *MACHINE_CODE):
        results.append(np.random.default_rng(seed).normal(size=len(stores) * codegen.LANES))
        run(stage, tape, stores, [np.empty(codegen.LANES), results[-1]])
        assert_same_bits(results[-1], results[0])
    assert len(np.unique(results[0][np.isfinite(results[0])])) > 20 * codegen.LANES


NARROW = """
import sys, llvmlite.binding as llvm, pytest
features = llvm.get_host_cpu_features()
features.update({name: False for name in features if name.startswith("avx512")})
llvm.get_host_cpu_features = lambda: features
from ke.engines.fused.codegen import LANES
sys.exit(LANES != 4 or pytest.main(["-q", "-p", "no:cacheprovider", "-k", "bits", sys.argv[1]]))
"""


@pytest.mark.slow
def test_the_same_holds_with_four_lanes():
    done = subprocess.run([sys.executable, "-c", NARROW, __file__], cwd=Path(__file__).parents[3], capture_output=True)
    assert not done.returncode, done.stdout.decode() + done.stderr.decode()


def test_an_overflow_that_the_result_does_not_show_needs_no_second_reverse_pass():
    system, noise, tracks = ragged("lidar", missing=0.0)
    dataset, source = Dataset(system, "se", tracks), kalman_with("R = R * (1.5 + 1 / (1 + np.exp(0.5 * y @ y + 700)))")
    gradients = []
    for runner in (Runner(source, dataset, engine=name, free=True) for name in ("torch", "fused")):
        constants = torch.tensor([number.value for number in runner.numbers]).double().requires_grad_()
        gradients += torch.autograd.grad(runner.mean_squared_error(dataset, noise, constants), constants)
    torch.testing.assert_close(*gradients)
    assert gradients[0].any() and not runner.engine(dataset.conditions).shielded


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
    monkeypatch.setattr(kernels, "STAGES", {15_000 * i: stage for i, stage in enumerate([BYTECODE, *MACHINE_CODE])})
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
    assert set(engine.engine(dataset.conditions).step.forward(1)._programs) == set(kernels.STAGES)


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
