"""Times one step of each export beside filterpy's, on one core.

python -m tests.speed.export [--steps 2000]
"""

import argparse
import subprocess
import tempfile
import timeit
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from filterpy.kalman import KalmanFilter

from ke import zoo
from ke.export.c.header import c_header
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


def in_c(fitted, measurements):
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O2", f"-DSTEPS={len(measurements)}", "-DPASSES=100"]
        program = build(Path(folder), c_header(fitted, [], "f")[0] + MAIN, flags)
        answer = np.frombuffer(subprocess.check_output(program, input=measurements.tobytes()))
    return answer[0], answer[1:]


def in_python(f, measurements):
    def track():
        f.reset()
        for z in measurements:
            f.step(z)

    return min(timeit.repeat(track, number=1, repeat=5)), f.x


def in_filterpy(f, measurements):
    kf = KalmanFilter(*f.H.T.shape)
    kf.F, kf.H, kf.Q, kf.R = f.F, f.H, f.Q, f.R

    def track():
        kf.x, kf.P = np.linalg.pinv(f.H) @ measurements[0], f.P0
        for z in measurements[1:]:
            kf.predict()
            kf.update(z)

    return min(timeit.repeat(track, number=1, repeat=5)), kf.x


def main():
    parser = argparse.ArgumentParser(description="Times one step of each export beside filterpy's.")
    parser.add_argument("--steps", type=int, default=2000)
    steps = parser.parse_args().steps
    torch.set_num_threads(1)
    found = zoo._fitted("lidar_se")
    measurements, kalman = clean_log(found, steps), replace(found.uncalibrated(), source=KALMAN_STEP["se"])
    baseline = in_filterpy(Filter(kalman), measurements)
    rows = {"Kalman | filterpy": baseline}
    for name, fitted in {"Kalman": kalman, "`lidar_se`": found}.items():
        ways = {
            "C, `-O2`": in_c(fitted, measurements),
            "NumPy export": in_python(imported(fitted).Filter(), measurements),
            "`ke.load`": in_python(Filter(fitted), measurements),
        }
        expected = (baseline if fitted is kalman else ways["`ke.load`"])[1]
        assert all(error(x, expected) < 1e-9 for _, x in ways.values()), "the ways give different estimates"
        rows |= {f"{name} | {way}": result for way, result in ways.items()}
    print("| filter | way | microseconds a step | times filterpy's speed |\n|---|---|---|---|")
    for row, (seconds, _) in rows.items():
        print(f"| {row} | {1e6 * seconds / steps:.2f} | {baseline[0] / seconds:.2f} |")


if __name__ == "__main__":
    main()
