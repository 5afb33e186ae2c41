"""Works through the jobs: skips those that have finished, resumes those that have not, and goes on past a failure."""

import contextlib
import json
import shlex
import signal
import sys
import time
from collections.abc import Iterator
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

import loky

from ke.cli.main import main
from ke.cli.reproduce import processes
from ke.cli.reproduce.plan import Job
from ke.cli.short_forms import takes_proposer
from ke.errors import InputError

_MOST_AT_ONCE = 16


class Runner:
    def __init__(self, out: Path, at_once: int, cores: int) -> None:
        self.out, self.at_once, self.cores = out, at_once, cores
        self.failures: dict[str, str] = {}

    @classmethod
    def on_this_machine(cls, out: Path, at_once: int | None) -> "Runner":
        """By default it runs one job a core."""
        if at_once is not None and at_once < 1:
            raise InputError(f"--jobs must be at least 1, not {at_once}")
        cores = loky.cpu_count(only_physical_cores=True)
        return cls(out, at_once or min(cores, _MOST_AT_ONCE), cores)

    @contextlib.contextmanager
    def stoppable(self) -> Iterator[None]:
        """Within it, SIGTERM and Ctrl-C end the program once the jobs have saved their state."""
        handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            yield
        except KeyboardInterrupt:
            print("Stopped. The same command goes on from here.", file=sys.stderr)
            raise SystemExit(130) from None
        finally:
            signal.signal(signal.SIGTERM, handler)

    def end_if_failed(self) -> None:
        for name, cause in self.failures.items():
            print(f"error: {name} failed: {cause} (see its log.txt)", file=sys.stderr)
        if self.failures:
            raise SystemExit(1)

    def seconds(self, job: Job) -> float:
        """What a finished job took. If it was stopped and resumed, that is the last part alone."""
        return json.loads((self.out / job.name / "job.json").read_bytes()).get("seconds", 0.0)

    def finished(self, job: Job) -> bool:
        """Whether the job has finished. Raises InputError if its folder holds the results of a different command."""
        folder = self.out / job.name
        try:
            state = json.loads((folder / "job.json").read_bytes())
        except (OSError, ValueError):
            return False
        kept = (folder / "results.json").exists() or any(folder.glob("checkpoints/*.ckpt"))
        if kept and state["command"] != job.words:
            raise InputError(
                f"{folder} was run with other flags ({shlex.join(state['command'])}): choose another --out"
            )
        return state["finished"] and (folder / "results.json").exists()

    def run(self, jobs: list[Job]) -> None:
        waiting = [job for job in jobs if not self.finished(job)]
        count, total = len(jobs) - len(waiting), len(jobs)
        print(f"{total} runs in {self.out}" + f", of which {count} have finished" * bool(count) + ".", flush=True)
        threads = max(1, self.cores // max(1, min(self.at_once, len(waiting))))
        running: dict[BaseProcess, tuple[Job, float]] = {}
        try:
            while waiting or running:
                busy = [job for job, _ in running.values()]
                ready = next((job for job in waiting if job.tests not in busy + waiting), None)
                if ready and ready.tests and ready.tests.name in self.failures:
                    waiting.remove(ready)
                    total -= 1
                elif ready and len(running) < self.at_once:
                    waiting.remove(ready)
                    running[self._start(ready, threads)] = ready, time.monotonic()
                else:
                    wait([process.sentinel for process in running])
                    for process in [process for process in running if not process.is_alive()]:
                        (job, began), count = running.pop(process), count + 1
                        seconds = time.monotonic() - began
                        outcome = self._end(job, process, seconds)
                        print(f"[{count}/{total}] {job.name}, {seconds:.0f} s: {outcome}", flush=True)
        finally:
            for process in running:
                process.terminate()  # which saves a checkpoint
            for process in running:
                process.join()

    def _start(self, job: Job, threads: int) -> BaseProcess:
        folder = self.out / job.name
        self._mark(job, finished=False)
        words, last = [*job.words, "--out", str(folder)], folder / "checkpoints" / "last.ckpt"
        if job.tests:
            words += ["--ckpt_path", str(self.out / job.tests.name / "checkpoints" / "best.ckpt")]
        elif last.exists():
            words += ["--ckpt_path", str(last)]  # the job's flags make the saved config trusted
        if not job.tests and takes_proposer(job.method) and threads < self.cores:
            words += ["--model.workers", str(threads)]
        names = {"WANDB_NAME": job.name, "WANDB_RUN_GROUP": self.out.resolve().name}
        return processes.start(main, (words,), folder / "log.txt", threads, **names)

    def _end(self, job: Job, process: BaseProcess, seconds: float) -> str:
        folder = self.out / job.name
        if process.exitcode:
            self.failures[job.name] = processes.cause_of_failure(process, folder / "log.txt")
            return f"FAILED: {self.failures[job.name]}"
        self._mark(job, finished=True, seconds=seconds)
        row = json.loads((folder / "results.json").read_bytes())["rows"][job.method]
        if "refused" in row:
            return f"refused: {row['refused']}"
        gain = f", {row['gain']:+.1%} over {row['versus']}" if row.get("gain") is not None else ""
        return f"RMSE {row['rmse']:.5g}{gain}"

    def _mark(self, job: Job, finished: bool, seconds: float = 0.0) -> None:
        folder, state = self.out / job.name, {"command": job.words, "finished": finished, "seconds": round(seconds, 1)}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "job.json").write_text(json.dumps(state) + "\n")
        except OSError as error:
            raise InputError(f"cannot write in {folder}: {error.strerror}") from None
