"""Latitude and longitude: in logs, in `apply`, in a live filter and in both exports."""

from dataclasses import replace

import gpxpy
import numpy as np
import pandas as pd
import pymap3d
import pytest
import torch
from pymap3d.vincenty import vdist

import ke
from ke.cli.main import main
from ke.errors import InputError
from ke.filters.geodetic import degrees, flattened, metres
from tests.ke.export.cases import fitted_for, imported, reference, with_second
from tests.ke.export.compiled import PREDICT, SET, STEP, UPDATE, Program, needs_compiler
from tests.own_logs import of_table, parts, save, simulated
from tests.problems import kalman_with

PLACES = [(60, 10), (-33, -70), (0.001, 179.999), (-17, -179.9995), (84, 100)]
KEYS = {"truth": ["lon", "lat"], "observed": ["gpsLng", "gpsLat[deg]"]}


def on_earth():
    """The log in metres, and in degrees with its tracks far apart."""
    log = simulated()
    for name in ("x", "y", "gps_x", "gps_y"):
        log[name] -= log.groupby("run")[f"gps_{name[-1]}"].transform("first") * (len(name) == 1)
    log[["gps_x", "gps_y"]] -= log.groupby("run")[["gps_x", "gps_y"]].transform("first")
    origins, found = np.repeat(PLACES, 60, axis=0).T, log[["run", "t"]].copy()
    for (lon, lat), (x, y) in zip(KEYS.values(), (("x", "y"), ("gps_x", "gps_y")), strict=True):
        found[lat], found[lon], _ = pymap3d.enu2geodetic(log[x].to_numpy(), log[y].to_numpy(), 0.0, *origins, 0.0)
    return log, found


@pytest.mark.parametrize("origin", PLACES)
def test_metres_are_those_of_the_ellipsoid_and_lead_back(origin):
    rng = np.random.default_rng(0)
    for reach, tolerance in (1e4, 1e-6), (1e6, 0.007):
        local = reach * np.array([np.cos(angles := rng.uniform(0, 7, 5)), np.sin(angles)])
        points = degrees(local, np.array(origin))
        assert (np.abs(points[1]) <= 180).all()
        assert [vdist(*origin, *point)[0] for point in points.T] == pytest.approx([reach] * 5, rel=tolerance)
        np.testing.assert_allclose(metres(points, np.array(origin)), local, atol=1e-6)
        east, north, up = pymap3d.geodetic2enu(*points, 0.0, *origin, 0.0)
        np.testing.assert_allclose(flattened(north, east, up), local, atol=1e-6)


def test_a_log_in_degrees_is_the_log_in_metres():
    log, in_degrees = on_earth()
    benchmark = of_table(in_degrees, **KEYS)
    assert benchmark.system.geodetic == (1, 0) and "errors are metres" in benchmark.splits.note
    for ours, theirs in zip(parts(benchmark), parts(of_table(log)), strict=True):
        torch.testing.assert_close(
            (ours.states, ours.observations), (theirs.states, theirs.observations), atol=1e-3, rtol=0
        )


def test_names_alone_do_not_decide_and_the_key_does():
    log, in_degrees = on_earth()
    lateral = log.rename(columns={"x": "lon", "y": "lat", "gps_x": "gpsLng", "gps_y": "gpsLat[deg]"})
    assert not of_table(lateral.assign(**lateral.iloc[:, 2:] / 5), **KEYS).system.geodetic
    assert not of_table(in_degrees, **KEYS, geodetic="none").system.geodetic
    unnamed = in_degrees.set_axis(["run", "t", "y", "x", "gps_y", "gps_x"], axis=1)
    assert not of_table(unnamed).system.geodetic
    assert of_table(unnamed, geodetic=["gps_y", "gps_x"]).system.geodetic == (1, 0)


def test_no_fix_is_missing_and_a_mark_of_none_is_named():
    log = on_earth()[1]
    log.loc[5, KEYS["observed"]], log.loc[7, "gpsLng"] = 0.0, np.nan
    assert sum(int(part.observations.isnan().sum()) for part in parts(of_table(log, **KEYS))) == 4
    log.loc[9, "gpsLat[deg]"] = 91
    with pytest.raises(InputError, match=r"row 10, column gpsLat.*'91' is beyond 90 degrees.*`missing`"):
        of_table(log, **KEYS).load()


def test_apply_and_load_take_and_give_degrees(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = on_earth()[1].assign(t=lambda log: log.t + 1_700_000_000)
    main(["fit", "--method", "kf", "--task", "se", "--out", "run", *save(tmp_path, log, **KEYS, time_unit="s")])
    live, own = ke.load("run/checkpoints/best.ckpt"), log.run == "run 6"
    z = log.loc[own, KEYS["observed"]].to_numpy()
    for flags, expected in (["--smooth"], live.smooth(z)), ([], live.run(z)), ([], [live.step(row) for row in z]):
        main(["apply", "log.csv", "--ckpt_path", "run/checkpoints/best.ckpt", "--out", "x.csv", *flags])
        found = pd.read_csv("x.csv")
        np.testing.assert_allclose(found[own].iloc[:, 2:6], expected, atol=1e-7, rtol=0)
    assert np.abs((found[["lon", "lat"]] - log[["lon", "lat"]] + 180) % 360 - 180).max(axis=None) < 1e-3
    assert found.lat_std.between(1, 4).all()
    main(["apply", "log.csv", "--ckpt_path", "run/checkpoints/best.ckpt", "--out", "x.gpx"])
    points = gpxpy.parse((tmp_path / "x.gpx").read_text()).tracks[6].segments[0].points
    np.testing.assert_allclose(
        [[point.longitude, point.latitude] for point in points], live.run(z)[:, :2], atol=1e-8, rtol=0
    )
    assert points[3].time.timestamp() == 1_700_000_003
    with pytest.raises(InputError, match="expected a latitude at 1 and a longitude at 0"):
        live.step([10, 5_500_000])


@needs_compiler
@pytest.mark.parametrize("task", ["se", "nsp"])
def test_any_order_of_calls_gives_the_same_degrees_everywhere(tmp_path, task):
    fitted = with_second(fitted_for(kalman_with("R = R * (1 + y @ y / 1e4)", task=task), task=task))
    fitted = replace(fitted, system=replace(fitted.system, geodetic=(1, 0)))
    module, program = imported(fitted), Program(tmp_path, {"f": fitted})
    z = on_earth()[1][KEYS["observed"]].to_numpy()[120:150].copy()  # across the date line
    z[[0, 8], 0] = np.nan
    assert module.check()
    for found in module.Filter().run(z), program.run("f", z):
        np.testing.assert_allclose(found, reference(fitted).run(z), atol=1e-7, rtol=0)
    calls = [(SET, 1, [*z[2], 0, 0]), (PREDICT, 1, [0]), (UPDATE, 1, z[3]), (PREDICT, 1, [0]), (SET, 1, [*z[5], 1, 2])]
    calls += [(UPDATE, 1, z[5]), (STEP, 1, z[8]), (STEP, 1, z[9])]
    in_c = program.send("f", calls)[2]
    for live in module.Filter(), reference(fitted):
        for (action, _, values), expected in zip(calls, in_c, strict=True):
            if action == SET:
                live.x = np.array(values)
            else:
                live.predict() if action == PREDICT else (live.update if action == UPDATE else live.step)(values)
            np.testing.assert_allclose(live.x, expected, atol=1e-7, rtol=0)
    assert np.abs((in_c[-1, :2] - z[9] + 180) % 360 - 180).max() < 1e-3
