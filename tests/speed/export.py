"""Times `ke.load` and each export beside filterpy, on one core: by turns, in CPU time, and as the best of all rounds.

python -m tests.speed.export [--steps 500] [--rounds 15] [--ckpt_path CHECKPOINT ...]
"""

import argparse
import functools
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from filterpy.kalman import KalmanFilter

import ke
from ke import zoo
from ke.export.c.header import c_header
from ke.filters.geodetic import Geodetic
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from tests.ke.export.cases import clean_log, error, imported
from tests.ke.export.compiled import build

# It writes the seconds of its fastest round of passes, and then the last estimate.
MAIN = """
#include <stdio.h>
#include <time.h>

int main(void)
{
    static double measurements[STEPS][F_M];
    double best = INFINITY;
    f_state track;
    if (fread(measurements, sizeof measurements, 1, stdin) != 1) return 1;
    for (int round = 0; round < 5; round++) {
        const clock_t start = clock();
        for (int pass = 0; pass < PASSES; pass++) {
            f_reset(&track);
            for (int t = 0; t < STEPS; t++)
                if (f_step(&track, measurements[t], F_DT)) return 1;
        }
        best = fmin(best, (double)(clock() - start) / CLOCKS_PER_SEC / PASSES);
    }
    fwrite(&best, sizeof best, 1, stdout);
    fwrite(track.x, sizeof track.x, 1, stdout);
    return 0;
}
"""


def in_c(fitted, z):
    """Seconds, and the last estimate."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O2", f"-DSTEPS={len(z)}", "-DPASSES=100"]
        program = build(Path(folder), c_header(fitted, [], "f")[0] + MAIN, flags)
        answer = np.frombuffer(subprocess.check_output(program, input=z.tobytes()))
    return answer[0], answer[1:]


def in_filterpy(f, measurements):
    kf = KalmanFilter(*f.H.T.shape)
    kf.F, kf.H, kf.Q, kf.R = f.F, f.H, f.Q, f.R
    kf.x, kf.P = np.linalg.pinv(f.H) @ measurements[0], f.P0
    for z in measurements[1:]:
        kf.predict()
        kf.update(z)
    return kf.x


def stepping(f, measurements, dt=None, u=None):
    f.reset()
    for z in measurements:
        x = f.step(z, dt, u)
    return x


def reading_p(f, measurements):
    f.reset()
    for z in measurements:
        x, _ = f.step(z), f.P
    return x


def in_halves(f, measurements, R=None):
    f.reset()
    for z in measurements:
        f.predict()
        f.update(z, R)
    return f.x


def setting_p(f, measurements):
    f.reset()
    for z in measurements:
        f.step(z)
        f.P = f.P0


def python_ways(steps):
    """What to time, by filter, way and call. Then the filters, and the last estimate of each."""
    found = zoo._fitted("lidar_se")
    z = clean_log(found, steps)
    filters = {"Kalman": replace(found.uncalibrated(), source=KALMAN_STEP["se"]), "`lidar_se`": found}
    ways = {("Kalman", "filterpy", "`predict`, `update`"): (in_filterpy, Filter(filters["Kalman"]), z)}
    for name, fitted in filters.items():
        for way, f in ("`ke.load`", Filter(fitted)), ("NumPy export", imported(fitted).Filter()):
            ways[name, way, "`step`"] = stepping, f, z
            if (way == "`ke.load`") == (fitted is found):
                ways[name, way, "`step`, and reading P"] = reading_p, f, z
                ways[name, way, "`predict`, `update`"] = in_halves, f, z
    expected = {name: Filter(fitted).run(z)[-1] for name, fitted in filters.items()}
    assert all(error(run(*given), expected[row[0]]) < 1e-9 for row, (run, *given) in ways.items()), "the ways differ"
    f, partial = ke.load("lidar_se"), np.where(np.arange(steps)[:, None] % 3 == [1, 2], np.nan, z)
    on_earth = Filter(replace(found, system=replace(found.system, geodetic=(0, 1))))
    others = {
        "`step` with `dt`": (stepping, f, z, 0.7),
        "`step`, a channel missing on two rows in three": (stepping, f, partial),
        "`step` in degrees": (stepping, on_earth, Geodetic((0, 1), np.array([50.0, 8.0])).outward(z)),
        "`predict`, `update` with R": (in_halves, f, z, 2 * f.R),
        "`step`, and setting P": (setting_p, f, z),
    }
    ways |= {("`lidar_se`", "`ke.load`", call): way for call, way in others.items()}
    short = z[: steps // 10]  # they are slow
    ways["Kalman", "NumPy export", "`step` with `dt`"] = (
        stepping,
        ways["Kalman", "NumPy export", "`step`"][1],
        short,
        0.7,
    )
    calibrated = imported(replace(found, source=KALMAN_STEP["se"])).Filter()
    ways["Kalman, calibrated", "NumPy export", "`step`"] = stepping, calibrated, z
    return ways, filters, expected


def own_way(path, steps):
    """It gets the checkpoint's example row again and again."""
    f = ke.load(path)
    z, u = np.split(np.array(f._fitted.system.example or np.ones(len(f.H) + len(f.inputs))), [len(f.H)])
    return functools.partial(stepping, u=u if f.inputs else None), f, np.tile(z, (steps, 1))


def main():
    parser = argparse.ArgumentParser(description="Times `ke.load` and each export beside filterpy.")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--ckpt_path", nargs="*", default=[], help="more filters to time through `ke.load`")
    flags = parser.parse_args()
    torch.set_num_threads(1)
    ways, filters, expected = python_ways(flags.steps)
    ways |= {(path, "`ke.load`", "`step`"): own_way(path, flags.steps) for path in flags.ckpt_path}
    seconds = dict.fromkeys(ways, np.inf)
    for _ in range(flags.rounds):
        for row, (run, f, z, *more) in ways.items():
            start = time.process_time()
            run(f, z, *more)
            seconds[row] = min(seconds[row], (time.process_time() - start) / len(z))
    baseline = seconds.pop(first := next(iter(seconds)))
    for name, fitted in filters.items():
        total, x = in_c(fitted, clean_log(fitted, flags.steps))
        assert error(x, expected[name]) < 1e-9, "the ways differ"
        seconds[name, "C, `-O2`", "`_step`"] = total / flags.steps
    print("| filter | way | call | microseconds a row | times filterpy's speed |\n|---|---|---|---|---|")
    for row, time_taken in [(first, baseline), *sorted(seconds.items(), key=lambda item: item[0][:2])]:
        print(f"| {' | '.join(row)} | {1e6 * time_taken:.2f} | {baseline / time_taken:.2f} |")


if __name__ == "__main__":
    main()
