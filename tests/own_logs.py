"""A simulated log, as a user would bring it."""

import numpy as np
import pandas as pd
import torch
import yaml

from ke.data.custom import Custom

PROBLEM = {"track": "run", "time": "t", "truth": ["x", "y"], "observed": ["gps_x", "gps_y"]}
PROBLEM |= {"motion": "constant_velocity"}


def simulated(tracks=10, rows=30, seed=0):
    rng = np.random.default_rng(seed)
    velocity = rng.normal(0, 8, (tracks, 1, 2)) + rng.normal(0, 0.5, (tracks, rows, 2)).cumsum(1)
    truth = (rng.uniform(-2000, 2000, (tracks, 1, 2)) + velocity.cumsum(1)).reshape(-1, 2)
    values = np.hstack([truth, truth + rng.normal(0, 3, truth.shape)]).round(3)
    log = pd.DataFrame(values, columns=["x", "y", "gps_x", "gps_y"])
    log.insert(0, "t", np.tile(np.arange(rows), tracks))
    log.insert(0, "run", np.repeat([f"run {i}" for i in range(tracks)], rows))
    return log


def with_holes(log):
    log = log.copy()
    log.loc[log.t % 7 == 5, ["gps_x", "gps_y"]] = np.nan
    return log


def of_table(log, **changes):
    return Custom.from_table(log, PROBLEM | changes)


def of_file(folder, content, name="log.csv", **changes):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Custom(str(folder / name), PROBLEM | changes)


def save(folder, log, **changes):
    """The flags that name the log and its problem."""
    log.to_csv(folder / "log.csv", index=False)
    (folder / "problem.yaml").write_text(yaml.safe_dump(PROBLEM | changes))
    return ["--benchmark", "custom", "--data.path", f"{folder}/log.csv", "--data.problem", f"{folder}/problem.yaml"]


def parts(benchmark):
    return benchmark.splits.train, benchmark.splits.validation, benchmark.splits.test


def assert_same(ours, theirs):
    assert vars(ours.system) == vars(theirs.system)
    for one, other in zip(parts(ours), parts(theirs), strict=True):
        for name in "lengths", "states", "observations", "dt":
            torch.testing.assert_close(getattr(one, name), getattr(other, name), rtol=0, atol=0, equal_nan=True)
