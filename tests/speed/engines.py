"""Times every way to run the Kalman step, side by side on one core.

pip install -e '.[speed]'
python -m tests.speed.engines [--path data/reference] [--skip-okf-package]
"""

import argparse
import time

import numpy as np
import torch
from filterpy.kalman import KalmanFilter

from baselines.okf import converged_okf
from ke.data.doppler import Doppler
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.selection.held_out import HeldOut
from tests import oracle


def timed(work, repeats=3):
    """The shortest time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def sensors(system, measurements):
    H = np.tile(system.H, (len(measurements), 1, 1))
    H[:, 3, 3:] = measurements[:, :3] / np.linalg.norm(measurements[:, :3], axis=1, keepdims=True)
    return H


def looped(kf, tracks, make_step):
    F, (Q, R, P0), total = np.array(kf.system.F), (matrix.numpy() for matrix in kf.parameters.noise), 0.0
    step = make_step()
    for states, measurements in oracle.split(tracks):
        H = sensors(kf.system, measurements)
        x, P, estimates = H[0].T @ measurements[0], P0, []
        for t in range(1, len(measurements)):
            x, P = step(F, H[t], Q, R, x, P, measurements[t])
            estimates.append(x)
        total += np.sum((np.array(estimates) - states[1:])[:, :3] ** 2)
    return total / (len(tracks.states) - len(tracks))


def filterpy_step():
    kf = KalmanFilter(6, 4)

    def step(F, H, Q, R, x, P, z):
        kf.x, kf.P = x, P
        kf.predict(F=F, Q=Q)
        kf.update(z, R, H)
        return kf.x, kf.P

    return step


def with_torch_kf(kf, tracks):
    import torch_kf

    def padded(rows):
        return torch.nn.utils.rnn.pad_sequence(rows.split(tracks.lengths.tolist()), padding_value=1.0)

    H = padded(torch.from_numpy(sensors(kf.system, tracks.observations.numpy())))
    z, truth = padded(tracks.observations)[..., None], padded(tracks.states)
    model = torch_kf.KalmanFilter(
        torch.tensor(kf.system.F, dtype=torch.float64), H[0], kf.parameters.Q, kf.parameters.R
    )
    state, total = torch_kf.GaussianState(H[0].mT @ z[0], kf.parameters.P0.expand(len(tracks), 6, 6)), 0.0
    for t in range(1, len(z)):
        state = model.update(model.predict(state), z[t], measurement_matrix=H[t])
        total += (state.mean[:, :3, 0] - truth[t, :, :3])[t < tracks.lengths].square().sum().item()
    return total / (len(tracks.states) - len(tracks))


def with_okf_package(kf, tracks):
    """One epoch at the package's defaults, which start from least squares and use P0 = 1000 I."""
    import okf

    def sensor(x, z):
        H = torch.tensor(kf.system.H, dtype=torch.float64)
        position = torch.as_tensor(z if z[0] is not None else x, dtype=torch.float64)[:3]
        H[3, 3:] = position / position.norm()
        return H

    np.random.seed(0)
    F = torch.tensor(kf.system.F, dtype=torch.float64)
    loss = {
        "loss_fun": lambda x, truth: ((x - truth)[:3] ** 2).sum(),
        "init_z2x": lambda z: sensor(None, z).T @ torch.as_tensor(z),
    }
    model = okf.OKF(6, 4, F, sensor, Q0=kf.parameters.Q, R0=kf.parameters.R, **loss)
    states, measurements = map(list, zip(*oracle.split(tracks), strict=True))
    okf.train(model, measurements, states, noise_estimation_initialization=False, verbose=0, to_save=False)
    return Parameters(model.get_SPD(model.Q_D, model.Q_L), model.get_SPD(model.R_D, model.R_L), model.P0).detach()


def gradient(engine, dataset, noise):
    leaves = Parameters(*(matrix.clone().requires_grad_() for matrix in noise))
    error = engine.mean_squared_error(dataset, leaves)
    error.backward()
    return error.item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--path", help="the reference tracks; simulated if not given")
    parser.add_argument("--skip-okf-package", action="store_true", help="it takes minutes")
    options = parser.parse_args()
    torch.set_num_threads(1)
    benchmark = Doppler("free", options.path)
    system, tracks = benchmark.system, benchmark.splits.train
    kf, dataset = Fitted(KALMAN_STEP["se"], least_squares(system, tracks), system, "se"), Dataset(system, "se", tracks)
    batched, fused = kf.runner(dataset, "torch"), kf.runner(dataset, "fused")
    ways = {
        "NumPy loop": (lambda: looped(kf, tracks, lambda: oracle.load(kf.source)), 2),
        "filterpy": (lambda: looped(kf, tracks, filterpy_step), 1),
        "torch-kf": (lambda: with_torch_kf(kf, tracks), 2),
        "torch engine": (lambda: batched.mean_squared_error(dataset, kf.parameters).item(), 3),
        "fused, from source text to first score": (
            lambda: kf.runner(dataset, "fused").mean_squared_error(dataset, kf.parameters).item(),
            5,
        ),
        "fused, a repeated pass": (lambda: fused.mean_squared_error(dataset, kf.parameters).item(), 20),
        "torch engine, with the gradient": (lambda: gradient(batched, dataset, kf.parameters), 3),
        "fused, with the gradient": (lambda: gradient(fused, dataset, kf.parameters), 20),
    }
    print(f"{len(dataset.rows)} steps\n\n| way | seconds | times the NumPy loop's speed | RMSE |\n|---|---|---|---|")
    seconds = {}
    for name, (work, repeats) in ways.items():
        seconds[name], error = timed(work, repeats)
        print(f"| {name} | {seconds[name]:.4f} | {seconds['NumPy loop'] / seconds[name]:.1f} | {error**0.5:.6f} |")
    ratio = seconds["torch engine, with the gradient"] / seconds["fused, with the gradient"]
    print(f"\nWith the gradient, fused is {ratio:.0f} times as fast as the torch engine.")

    fits = {
        "OKF to convergence": lambda: (
            converged_okf(kf, dataset, HeldOut(dataset, dataset), "fused").rows["okf"].fitted.parameters
        )
    }
    if not options.skip_okf_package:
        import okf  # noqa: F401  (start-up is not timed)

        fits["optimized-kalman-filter, one epoch"] = lambda: with_okf_package(kf, tracks)
    test = Dataset(system, "se", benchmark.splits.test)
    for name, work in fits.items():
        took, noise = timed(work, 1)
        print(f"{name}: {took:.1f} s, test RMSE {fused.mean_squared_error(test, noise).sqrt():.2f}")


if __name__ == "__main__":
    main()
