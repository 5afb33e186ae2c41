"""The C export against `ke.load`."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import ke
from ke import zoo
from ke.export.c.header import c_header
from tests.ke.export.cases import accelerating, clean_log, custom, error, fitted_for, imported, messy_log, reference
from tests.ke.export.compiled import PREDICT, SET, STEP, STRICT, UPDATE, Program, build, needs_compiler
from tests.problems import kalman_with

pytestmark = needs_compiler
TASKS = ("se", "nsp")
BAD_READING, BAD_DT, NOT_FINITE = -1, -2, -3


def assert_as_loaded(program, log=messy_log):
    for name, fitted in program.filters.items():
        measurements, time = log(fitted, 16)
        assert error(program.run(name, measurements, time), reference(fitted).run(measurements, time)) < 1e-9, name


@pytest.mark.slow
def test_the_zoo_in_one_program(tmp_path):
    assert_as_loaded(Program(tmp_path, {name: zoo._fitted(name) for name in zoo.names()}))


@pytest.mark.slow
def test_model_written_filters(shared, tmp_path):
    sources = [json.loads(line)["source"] for line in (shared / "candidates.jsonl").read_text().splitlines()]
    assert_as_loaded(Program(tmp_path, {f"f{i}": fitted_for(source) for i, source in enumerate(sources)}))


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Each kind of F, with each task."""
    filters = {}
    for task in TASKS:
        filters[f"accelerating_{task}"] = replace(accelerating(2, 0.1, task=task), calibration=(2, 1, 1, 3, 1, 0.5))
        filters[f"walk_{task}"] = custom(np.eye(2), np.eye(2), 0.5, task)
        filters[f"damped_{task}"] = custom([[0.9, 0.2], [-0.1, 0.8]], [[1, 1], [0, 2], [1, 0]], 2.0, task)
    filters["forgetful"] = custom([[0.9, 0.2], [0, 0]], np.eye(2))
    filters |= {name: zoo._fitted(name) for name in ("lidar_se", "doppler_free_nsp")}
    return Program(tmp_path_factory.mktemp("models"), filters)


def test_every_kind_of_motion(models):
    assert_as_loaded(models)


def test_utm_coordinates(models):
    fitted = models.filters["accelerating_se"]
    measurements, time = messy_log(fitted)
    measurements += [4.2e5, 5.4e6]
    expected = reference(fitted).run(measurements, time)
    for actual in (
        models.run("accelerating_se", measurements, time),
        imported(fitted).Filter().run(measurements, time),
    ):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7)


def test_any_order_of_calls_gives_the_same_x_and_p(models):
    rng = np.random.default_rng(0)
    for name, fitted in models.filters.items():
        f, (measurements, _), commands, expected = reference(fitted), messy_log(fitted, 60), [], []
        for t, z in enumerate(measurements):
            action = rng.choice([STEP, PREDICT, UPDATE, SET], p=[0.1, 0.35, 0.35, 0.2]) if t > 4 else UPDATE
            dt = f.dt * rng.choice([1, 0.7, 2.2] if fitted.system.kinematic else [1])
            if action == SET:
                z = f.x = f.x + rng.normal(size=len(f.x))
            elif action == PREDICT:
                f.predict(dt)
            else:
                f.step(z, dt) if action == STEP else f.update(z)
            commands.append((action, dt, z))
            expected.append((f.x.copy(), f.P.copy()))
        codes, _, x, P = models.send(name, commands)
        assert not codes.any() and error(x, [pair[0] for pair in expected]) < 1e-9, name
        assert error(P.reshape(len(P), -1), [pair[1].ravel() for pair in expected]) < 1e-8, name


def test_a_part_of_x_starts_a_track(models):
    _, _, x, _ = models.send("lidar_se", [(SET, 0, [3, 4, 1, np.nan]), (PREDICT, 1, [0])])
    assert x[1].tolist() == pytest.approx([4, 4, 1, 0], abs=0.1)  # its turning modes slow the mean a little


def test_bad_input_changes_nothing(models):
    bad = [(STEP, 1, [np.inf, 1]), (UPDATE, 1, [1, -np.inf]), (STEP, 0, [1]), (PREDICT, np.nan, [1])]
    codes, changed, _, _ = models.send("lidar_se", [(SET, 0, [5]), *bad, (PREDICT, 1e300, [1])])
    assert codes.tolist() == [0, BAD_READING, BAD_READING, BAD_DT, BAD_DT, NOT_FINITE] and not changed[1:].any()
    assert models.send("damped_se", [(STEP, 2, [1]), (STEP, 3, [1])])[0].tolist() == [0, BAD_DT]
    assert models.errors == ["this filter holds for a dt of DAMPED_SE_DT only"]


def test_a_failure_has_its_line_and_changes_nothing(tmp_path):
    fitted = fitted_for(kalman_with("x[0] += 1 / float(z[0])", "np.linalg.cholesky(R * z[1])"))
    program, f, measurements = Program(tmp_path, {"f": fitted}), reference(fitted), [[5, 6], [0, 1], [1, -1]]
    codes, changed, _, _ = program.send("f", [(STEP, 1, z) for z in measurements])
    assert (codes[1:] > 0).all() and not changed[1:].any()
    f.step(measurements[0])
    for z, message in zip(measurements[1:], program.errors, strict=True):
        with pytest.raises(ke.Refused, match=re.escape(message.partition(": ")[2])) as failure:
            f.step(z)
        assert message.startswith(f"line {failure.value.line}: ")


@pytest.mark.slow
def test_a_filter_that_looks_into_f(tmp_path):
    loops = fitted_for(kalman_with("for _ in range(3 if F[0, 2] > 1.1 else 1):", "    R = R + 0.1 * R @ R / R.max()"))
    keyed = fitted_for(kalman_with("R = R * {1.0: 2.0}[F[0, 2]]"))
    program = Program(tmp_path, {"loops": loops, "keyed": keyed})
    assert "cannot follow another dt" in program.notes["keyed"][-1] and len(program.notes["loops"]) == 1
    assert_as_loaded(program, lambda f, count: messy_log(f, count) if f is loops else (clean_log(f, count), None))


def test_what_c_cannot_repeat_is_refused():
    with pytest.raises(ke.Refused, match=r"signs of the vectors from eig .* use --to numpy"):
        c_header(fitted_for(kalman_with("x = x + np.linalg.eig(P + np.outer(x, x))[1][:, 0]")), [], "f")


def test_text_and_names_stay_text(tmp_path):
    text = '*/ #error out /* ??/ " %s \u202e \u03c3 \\'
    names = ["int", "NAN", "sqrt", "\u03c3", "next", "i", "new", "_Bool", "flt_dot", "FLT_N", "t1", "\u5909"]
    lines = [f"{name} = np.abs(y) + {i}  # {text}" for i, name in enumerate(names)]
    source = kalman_with(*lines, f"R = R + np.diag({' + '.join(names)})", f"assert z[0] > 0, {text!r}")
    fitted = fitted_for(source.replace("    S = ", f"    if z[1] < 0: raise ValueError({text!r})\n    S = "))
    assert_as_loaded(Program(tmp_path, {"flt": fitted}), lambda f, count: (clean_log(f, count), None))
    header, _ = c_header(fitted, [text, f"a\n#error out\r{text}", "/" * 200 + "*"], f"2 {text}")
    build(tmp_path, f"{header}int main(void) {{ return !filter_2_error_out_s_check(); }}\n")
    assert subprocess.run(tmp_path / "main").returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_optimized_in_two_units_of_which_one_is_cpp(tmp_path):
    source = kalman_with("R = R * (1 + np.linalg.eigvalsh(P)[0] / np.trace(P))")
    for name, fitted in {"radar": zoo._fitted("doppler_free_nsp"), "dbl": fitted_for(source)}.items():
        (tmp_path / f"{name}.h").write_text(c_header(fitted, [], name)[0])
    includes = '#include <float.h>\n#include "radar.h"\n#include "dbl.h"\n#include "radar.h"\n'
    (tmp_path / "other.cpp").write_text(f'{includes}extern "C" int other() {{ return dbl_check(); }}\n')
    subprocess.run(["c++", *STRICT, "-O2", "-c", "other.cpp"], cwd=tmp_path, check=True)
    main = f"{includes}int other(void);\nint main(void) {{ return !(other() && radar_check()); }}\n"
    assert subprocess.run(build(tmp_path, main, ["-O2", "other.o"])).returncode == 0
