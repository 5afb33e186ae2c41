"""Tiny runs of the command line: in this process, or in others that can be killed."""

import itertools
import json
import os
import shlex
import signal
import socket
import sys
from unittest import mock

from evolution.evaluator import Evaluator
from ke.cli.main import main
from ke.cli.reproduce import processes

DATA = "--benchmark lidar --task se --data.train_tracks 20 --data.validation_tracks 10 --data.test_tracks 5"
SEARCH = f"fit {DATA} --model.islands 2 --model.prompts 1 --model.children 1 --model.iterations 2 --model.restarts 1"
SEARCH += " --model.textbook false"
SEARCH += " --model.fit_iterations 2 --model.workers 1 --trainer.accelerator cpu --trainer.logger false"
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def status_of(line):
    """Without the report, whose plots take longer than the search."""
    with mock.patch("ke.cli.record.add_report"):
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            return stop.code
    return 0


def going_on(line, folder):
    """One command that starts a run and resumes it."""
    return f"{line} --out {folder} --ckpt_path {folder}/checkpoints/last.ckpt"


def results(folder):
    return json.loads((folder / "results.json").read_text())


def outcome(folder):
    """All that two runs of one search must share."""
    files = {name: (folder / name).read_text() for name in ("attempts.jsonl", "best_filter.py")}
    return results(folder) | {"command": None} | files


def started(line, log, moment=None, signum=signal.SIGKILL, **environment):
    """A process, which sends itself the signal as it drafts a filter or writes a file for the `moment`th time."""
    processes.preload([__name__])
    return processes.start(_run, (line, moment, signum), log, 1, **environment)


def ended(*ranks):
    """Their exit statuses. One that hangs has None."""
    for rank in ranks:
        rank.join(600)
    statuses = [rank.exitcode for rank in ranks]
    for rank in ranks:
        rank.kill()
    return statuses


def two_ranks(launcher):
    """The variables that it gives each."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = LOOPBACK | {"MASTER_PORT": str(free.getsockname()[1])}
    variables = {
        "torchrun": "TORCHELASTIC_RUN_ID=1 WORLD_SIZE=2 LOCAL_WORLD_SIZE=2 GROUP_RANK=0 RANK={0} LOCAL_RANK={0}",
        "srun on two nodes": "SLURM_JOB_NAME=job SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=1 SLURM_NNODES=2 SLURM_LOCALID=0"
        " SLURM_STEP_NUM_TASKS=2 SLURM_STEP_NUM_NODES=2 SLURM_PROCID={0} SLURM_NODEID={0}",
    }[launcher]
    return [meeting | dict(pair.split("=") for pair in variables.format(rank).split()) for rank in range(2)]


def _run(line, moment, signum):
    count = itertools.count(1)

    def counted(function):
        def call(*args):
            if next(count) == moment:
                os.kill(os.getpid(), signum)
            return function(*args)

        return call

    Evaluator.draft, os.fsync = counted(Evaluator.draft), counted(os.fsync)
    sys.exit(status_of(line))
