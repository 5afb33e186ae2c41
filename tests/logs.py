"""Small logs of a target on a line or in the plane, with any other columns."""

import numpy as np
import yaml

from ke.data.custom import Custom
from ke.filters.dataset import Dataset

SHAPE = 30, 60  # tracks and steps


def walks(rng, kick, push=0.0):
    return (push + rng.normal(0, kick, SHAPE)).cumsum(1).cumsum(1)


def logged(folder, keys=None, **columns):
    """Writes them, and gives the flags of a run on them. x and y are true, z and w measured, and the rest inputs."""
    track, t = np.divmod(np.arange(np.prod(SHAPE)), SHAPE[1])
    table = np.column_stack([track, t, *(column.ravel() for column in columns.values())])
    np.savetxt(folder / "log.csv", table, "%.10g", ",", header=",".join(["track", "t", *columns]), comments="")
    problem = {"track": "track", "time": "t", "motion": "constant_velocity"} | (keys or {})
    for key, names in ("truth", "xy"), ("observed", "zw"), ("inputs", [name for name in columns if len(name) > 1]):
        problem |= {key: own} if (own := [name for name in names if name in columns]) else {}
    (folder / "problem.yaml").write_text(yaml.safe_dump(problem))
    data = f"--benchmark custom --data.path {folder}/log.csv --data.problem {folder}/problem.yaml"
    return f"{data} --task se --out {folder}/run --trainer.logger false".split()


def train_split(folder, task="se", keys=None, **columns):
    logged(folder, keys, **columns)
    benchmark = Custom(str(folder / "log.csv"), str(folder / "problem.yaml"))
    return Dataset(benchmark.system, task, benchmark.splits.train)
