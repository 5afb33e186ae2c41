"""Both exports of filters with a model, inputs and the wider contract, against `ke.load`."""

from dataclasses import replace

import numpy as np
import pytest

from tests.ke.export.cases import error, imported, reference, with_second
from tests.ke.export.compiled import PREDICT, SET, STEP, UPDATE, UPDATE_WITH, Program, needs_compiler
from tests.ke.filters.test_extras import CUBATURE, FADING, asking
from tests.models import DT, drive, robot

FILTERS = {f"ekf_{task}": with_second(robot(task)) for task in ("se", "nsp")}
FILTERS |= {
    "cubature": robot("nsp", CUBATURE["nsp"]),
    "fading": with_second(robot("se", FADING.replace("x[2:]", "x[3]"))),
}
FILTERS["outages"] = robot(
    "nsp", asking("u, seen", "nsp", ("    S = ", "    R = R * (1 + u[0] ** 2 + 99 * (~seen).sum())\n    S = "))
)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return Program(tmp_path_factory.mktemp("models"), FILTERS)


def log():
    _, measurements, times, inputs = drive(30)
    inputs[0, 1] = inputs[[7, 8], 0] = np.nan
    return measurements, times, inputs


@pytest.mark.parametrize("imports", ["", "import scipy.linalg\n"], ids=["as written", "translated"])
@pytest.mark.parametrize("name", FILTERS)
def test_numpy(name, imports):
    fitted = replace(FILTERS[name], source=imports + FILTERS[name].source)
    module = imported(fitted)
    assert module.check() and module.Filter().inputs == fitted.system.inputs
    assert error(module.Filter().run(*log()), reference(fitted).run(*log())) < 1e-9


def test_the_fitted_constants_are_the_ones_that_ship():
    fitted = robot("se")
    fitted = replace(fitted, parameters=fitted.parameters._replace(model=-1.5 * fitted.parameters.model))
    module = imported(fitted)
    assert "DRAG = -0.075" in module.TEXT
    assert error(module.Filter().run(*log()), reference(fitted).run(*log())) < 1e-9
    assert error(module.Filter().run(*log()), reference(robot("se")).run(*log())) > 1e-3


@needs_compiler
@pytest.mark.parametrize("name", FILTERS)
def test_c(program, name):
    assert error(program.run(name, *log()), reference(FILTERS[name]).run(*log())) < 1e-9


@needs_compiler
@pytest.mark.parametrize("name", FILTERS)
def test_any_order_of_calls_gives_the_same_x_and_p_everywhere(program, name):
    rng, (_, measurements, _, inputs) = np.random.default_rng(0), drive(50)
    pair, commands, expected = (reference(FILTERS[name]), imported(FILTERS[name]).Filter()), [], []
    for t, (z, u) in enumerate(zip(measurements, inputs, strict=True)):
        action = (
            rng.choice([STEP, PREDICT, UPDATE, UPDATE_WITH, SET], p=[0.1, 0.4, 0.3, 0.1, 0.1]) if t > 1 else UPDATE - t
        )
        dt, u = DT * rng.choice([1, 0.7]), None if action in (PREDICT, UPDATE) and t % 4 == 3 else u
        z = pair[0].x + rng.normal(0, 0.02, 4) if action == SET else z
        for f in pair:
            if action == SET:
                f.x = z.copy()
            elif action == PREDICT:
                f.predict(dt, u)
            else:
                f.step(z, dt, u) if action == STEP else f.update(z, dt if action == UPDATE_WITH else None, u)
        assert error(pair[1].x, pair[0].x) < 1e-9 and error(pair[1].P, pair[0].P) < 1e-8
        commands.append((action, dt, z, u))
        expected.append(np.append(pair[0].x, pair[0].P))
    codes, _, x, P = program.send(name, commands)
    assert not codes.any() and error(np.hstack([x, P.reshape(len(P), -1)]), expected) < 1e-8
