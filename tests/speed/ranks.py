"""One search on one rank and on two, each with a single thread: the same winner, and how much sooner.

python -m tests.speed.ranks [--candidates 192] [--tracks 1200]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from lightning import Callback

ROOT = Path(__file__).parents[2]


class Stopwatch(Callback):
    """From the first iteration to the polished winner, with the checkpoints between."""

    began = None

    def on_train_epoch_start(self, trainer, search):
        self.began = self.began or time.perf_counter()

    def on_train_end(self, trainer, search):
        if trainer.is_global_zero:
            Path(trainer.default_root_dir, "seconds").write_text(str(time.perf_counter() - self.began))


def search(ranks, folder, candidates, tracks):
    """The seconds of the search and of the whole command, and what it found."""
    line = f"""train.py fit --benchmark lidar --data.train_tracks {tracks} --model.candidate_budget {candidates}
        --model.prompts 8 --model.workers 1 --trainer.max_epochs -1 --trainer.accelerator cpu --trainer.devices {ranks}
        --trainer.logger false --trainer.callbacks tests.speed.ranks.Stopwatch"""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *line.split(), "--out", folder], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    whole = time.perf_counter() - began
    if done.returncode:
        sys.exit(done.stderr)
    results, seconds = json.loads((folder / "results.json").read_text()), float((folder / "seconds").read_text())
    found = f"{sum(results['attempts'].values())} attempts, test RMSE {results['rows']['oke']['rmse']:.6f}"
    print(f"{ranks} rank(s): {found}, search {seconds:.1f} s, whole command {whole:.1f} s", flush=True)
    return seconds, whole, (results["winner"], (folder / "attempts.jsonl").read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--candidates", type=int, default=192)
    parser.add_argument("--tracks", type=int, default=1200)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        one, two = (search(ranks, Path(scratch, str(ranks)), options.candidates, options.tracks) for ranks in (1, 2))
    print(f"Two ranks are {one[0] / two[0]:.2f} times as fast in the search, and {one[1] / two[1]:.2f} times in all.")
    if one[2] != two[2]:
        sys.exit("Their attempts or their winners differ.")
    print("Every attempt and the winner are the same.")
