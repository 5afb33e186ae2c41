"""Which GPUs a rank's engine gets."""

import os

import torch

from ke.errors import InputError

VISIBLE = "CUDA_VISIBLE_DEVICES"


def own_gpus(count: int, scoring: int | None = None) -> str | None:
    """This rank's part of the visible GPUs, for CUDA_VISIBLE_DEVICES. None if there is nothing to choose.

    `scoring` is the GPU that the Trainer gave this rank. torch cannot say: `fit` starts CUDA even for a run on the CPU,
    and the current device is then 0 on every rank.
    """
    listed = os.environ.get(VISIBLE)
    visible = listed.split(",") if listed else [str(i) for i in range(torch.cuda.device_count())]
    if len(visible) <= count:
        return None
    rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    first = scoring if count == 1 and scoring is not None else rank * count
    if first + count > len(visible):
        raise InputError(f"{len(visible)} GPUs are too few for {count} to each rank: lower --trainer.devices")
    return ",".join(visible[first : first + count])
