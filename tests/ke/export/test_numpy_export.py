"""The NumPy export against `ke.load`."""

import copy
import json
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

import ke
from ke import zoo
from ke.export.python.module import numpy_module
from ke.export.python.stand_ins import try_solve
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from tests.ke.export.cases import (
    accelerating,
    clean_log,
    custom,
    error,
    fitted_for,
    imported,
    messy_log,
    reference,
    with_second,
)
from tests.problems import kalman_with

KALMAN = KALMAN_STEP["se"]
ALONE = """
import importlib, json, sys

class NumPyOnly:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] not in {*sys.stdlib_module_names, "numpy", *logs}:
            raise ModuleNotFoundError(name)

logs = json.load(sys.stdin)
sys.meta_path.insert(0, NumPyOnly())
sys.path.append(".")
modules = {name: importlib.import_module(name) for name in logs}
assert all(module.check() for module in modules.values())
print(json.dumps({name: modules[name].Filter().run(*log).tolist() for name, log in logs.items()}))
"""
WITH_SCIPY = "from scipy import linalg, special, stats\n" + kalman_with(
    "gate = stats.chi2.ppf(0.5, len(z))",
    "score = y @ linalg.cho_solve(linalg.cho_factor(H @ P @ H.T + R), y)",
    "if score > gate:",
    "    R = R * (1 + special.expit(score - gate) + stats.t.pdf(score, 1 + score) + special.erf(score))",
    "P = P + 0.1 * linalg.expm(-F) @ linalg.sqrtm(P) @ linalg.expm(-F).T",
)


@pytest.mark.slow
def test_the_zoo_and_a_filter_with_scipy_run_on_numpy_alone(tmp_path):
    filters = {name: zoo._fitted(name) for name in zoo.names()} | {"with_scipy": fitted_for(WITH_SCIPY)}
    logs = {name: messy_log(fitted, 16) for name, fitted in filters.items()}
    for name, fitted in filters.items():
        text, notes = numpy_module(fitted, [name])
        step = fitted.source[fitted.source.index("def approximate") :]
        assert (step in text) == (not notes) == (name != "with_scipy")
        (tmp_path / f"{name}.py").write_text(text)
    given = json.dumps({name: [part.tolist() for part in log] for name, log in logs.items()})
    command = [sys.executable, "-I", "-W", "error", "-c", ALONE]
    done = subprocess.run(command, input=given, cwd=tmp_path, capture_output=True, text=True)
    assert not done.stderr
    for name, rows in json.loads(done.stdout).items():
        assert error(rows, reference(filters[name]).run(*logs[name])) < 1e-9, name


SOURCES = {
    "our names": "class Filter:\n    gain = 1.5\ndef advance(a):\n    return a * Filter.gain\nState = Tracker = 2\n"
    + kalman_with("R = advance(R) * State", '"""two\nlines"""'),
    "builtins": "def len(a):\n    return 3\nfrom copy import copy\nrange = 0.5\n"
    + kalman_with("R = R * len(R) * range").replace("len(x)", "6"),
    "another np": "import math as np\nimport numpy\n" + KALMAN[18:].replace("np.", "numpy."),
    "no imports": "SCALE = np.sqrt(math.pi)\n" + kalman_with("R = R * SCALE")[18:],
    "future": '"""Text first."""\nfrom __future__ import annotations\n' + kalman_with("a: np.ndarray[1, 2, 3] = 1"),
    "future in a line": "from __future__ import annotations; GAIN = 2\n" + kalman_with("R = R * GAIN"),
    "early annotation": "class B:\n    def same(self) -> B:\n        return self\n" + kalman_with("B().same()"),
    "class reads global": "legs = 2\nclass B:\n    legs = 3\n    legs = legs + 1\n" + kalman_with("R = R * B.legs"),
    "settings": "import warnings\nwarnings.simplefilter('ignore')\nnp.seterr(all='ignore')\n" + KALMAN[18:],
    "warnings": "import warnings\n" + kalman_with("warnings.warn('hello')", "a = np.log(0 * x)"),
    "empty mean": kalman_with("a = np.mean(y[y > 1e9])"),
    "line ends": kalman_with("R = 2 * R  # \u2028 \u03c3 ''' \"\"\" \\").replace("\n", "\r\n").replace("    ", "\t"),
    "h_fun": KALMAN.replace("(F, H,", "(F, h_fun,").replace("    y =", "    H = h_fun(x, 2 * z + 1)\n    y ="),
    "four values": KALMAN.replace("return x, P", "return list(x), P.T.tolist(), z, None"),
    "in place": kalman_with("z *= 0", "memory[:2] += y[:2] / 9", "x[:2] += memory[:2]")
    .replace("z):", "z, memory):")
    .replace("return x, P", "return x, P.T, memory"),
    "aliases": kalman_with("x[0] += memory[1] / 99")
    .replace("z):", "z, memory):")
    .replace("return x, P", "both = np.append(x, [0.0, 0.0])\n    return both[:6], P, both"),
    "a default": kalman_with("R = R * gain").replace("z):", "z, gain=3.0):"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SOURCES)
def test_any_source_means_the_same_in_the_file(case):
    fitted = fitted_for(source := SOURCES[case], "doppler")
    measurements, expected = clean_log(fitted, 6), reference(fitted)
    with warnings.catch_warnings(action="error"):
        settings, given = (np.geterr(), list(warnings.filters)), measurements.copy()
        module = imported(fitted)
        assert error(module.Filter().run(measurements), expected.run(measurements)) < 1e-9
        del module.GENERATED["step", "all"]  # so that the source runs on these rows too
        assert error(module.Filter().run(measurements), expected.run(measurements)) < 1e-9
        assert settings == (np.geterr(), warnings.filters) and np.array_equal(given, measurements)
    assert module.Filter().source == source and module.check()
    assert ("translation" in module.TEXT) == (case in ("future in a line", "class reads global"))


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_a_tracker_sees_the_same_x_and_p(task):
    fitted = replace(accelerating(2, 0.1, task=task), calibration=(2.0, 1.0, 1.0, 3.0, 1.0, 0.5))
    (measurements, time), pair = messy_log(fitted, 14), (imported(fitted).Filter(), reference(fitted))
    for z, dt in zip(measurements, np.diff(time), strict=False):
        for f in pair:
            f.predict(dt)
            f.update(z)
        assert error(pair[0].x, pair[1].x) < 1e-9 and error(pair[0].P, pair[1].P) < 1e-9
    for name in ("F", "H", "Q", "R", "P0", "dt", "task"):
        assert np.array_equal(*(getattr(f, name) for f in pair))
    with pytest.raises(ValueError, match="cannot be changed"):
        pair[0].R = np.eye(2)


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_the_generated_functions_give_what_the_source_and_the_protocol_give(task):
    fitted = with_second(fitted_for(kalman_with("R = R * (1 + y @ y) ** 0.1", task=task), task=task))
    quick, plain = imported(fitted), imported(fitted)
    plain.GENERATED = {key: run for key, run in plain.GENERATED.items() if key[0] == "given_state"}
    assert len(quick.GENERATED) == 5
    pair = quick.Filter(), plain.Filter()
    for z in messy_log(fitted, 14)[0]:
        for f in pair:
            f.predict()
        assert error(pair[0].x, pair[1].x) < 1e-9 and error(pair[0].P, pair[1].P) < 1e-9
        for f in pair:
            f.update(z)
        assert error(pair[0].x, pair[1].x) < 1e-9 and error(pair[0].P, pair[1].P) < 1e-9


def test_a_long_step_runs_from_its_source():
    fitted = fitted_for(kalman_with("for _ in range(150):", "    R = R * 0.99 + 0.01 * np.diag(y * y)"))
    module, measurements = imported(fitted), clean_log(fitted, 4)
    assert "step_usual" not in module.TEXT
    assert error(module.Filter().run(measurements), reference(fitted).run(measurements)) < 1e-9


@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e170])
@pytest.mark.parametrize("a", [[[3.0]], [[2.0, 1.0], [-4.0, 3.0]], [[0.0, 1.0], [2.0, 0.0]], [[1, 1], [1, 1 + 1e-12]]])
def test_a_small_matrix_is_inverted_as_by_lapack(a, scale):
    a = scale * np.array(a)
    np.testing.assert_allclose(try_solve(a)[0], np.linalg.inv(a), rtol=1e-12)
    np.testing.assert_allclose(
        try_solve(a, np.full((len(a), 3), 2.0))[0], np.linalg.solve(a, np.full((len(a), 3), 2.0))
    )
    assert not try_solve(a)[1] and try_solve(a * np.arange(len(a)))[1]


def test_a_system_that_cannot_follow_dt_says_so():
    f = imported(custom(0.9 * np.eye(1), np.eye(1), dt=0.5)).Filter()
    assert np.isfinite(f.run([[1.0], [2.0]], time=[0, 0.5])).all()
    with pytest.raises(ValueError, match=r"holds for a dt of 0\.5 only"):
        f.step([1.0], dt=1)


@pytest.mark.parametrize("line", ["x[0] = 1 / float(z[0])", "x = x / z[0]", "P *= 2; np.linalg.inv(R * z[0])"])
@pytest.mark.parametrize("imports", ["", "import scipy.linalg\n"])
def test_a_failure_leaves_the_track_as_it_was(line, imports):
    fitted = fitted_for(imports + kalman_with(line))
    module = imported(fitted)
    pairs = (module.Filter(), module.FilterFailed), (reference(fitted), ke.Refused), (Filter(fitted), ke.Refused)
    for f, failure in pairs:
        f.step([5.0, 6.0])
        twin = copy.deepcopy(f)
        for dt in None, 2.0:  # the generated step, and the one for any row
            with pytest.raises(failure, match="fails on the data"):
                f.step([0.0, 1.0], dt)
        assert np.array_equal(f.step([7.0, 8.0]), twin.step([7.0, 8.0])) and np.array_equal(f.P, twin.P)


def test_text_from_a_checkpoint_stays_in_its_comment():
    text, _ = numpy_module(fitted_for(KALMAN), ['a"""\nraise SystemExit\rraise SystemExit\x0c\\'])
    assert [line[0] for line in text.splitlines() if "SystemExit" in line] == ["#"]


@pytest.mark.slow
def test_model_written_filters(shared):
    sources = [json.loads(line)["source"] for line in (shared / "candidates.jsonl").read_text().splitlines()]
    for source in sources:
        fitted = fitted_for(source)
        measurements = clean_log(fitted, 8)
        module, expected = imported(fitted), reference(fitted).run(measurements)
        assert error(module.Filter().run(measurements), expected) < 1e-9
        module.GENERATED.pop(("step", "all"), None)  # so that the source runs too
        assert error(module.Filter().run(measurements), expected) < 1e-9
