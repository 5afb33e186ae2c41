"""Works through the jobs: skips those that have finished, resumes those that have not, and goes on past a failure."""

import json
import shlex
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from ke.cli.main import main
from ke.cli.reproduce import processes
from ke.cli.reproduce.plan import Job
from ke.cli.short_forms import takes_proposer
from ke.errors import InputError


class Runner:
    def __init__(self, out: Path, at_once: int, cores: int) -> None:
        self.out, self.at_once, self.cores = out, at_once, cores
        self.failures: dict[str, str] = {}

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
                        outcome = self._end(job, process)
                        print(f"[{count}/{total}] {job.name}, {time.monotonic() - began:.0f} s: {outcome}", flush=True)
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

    def _end(self, job: Job, process: BaseProcess) -> str:
        folder = self.out / job.name
        if process.exitcode:
            self.failures[job.name] = processes.cause_of_failure(process, folder / "log.txt")
            return f"FAILED: {self.failures[job.name]}"
        self._mark(job, finished=True)
        row = json.loads((folder / "results.json").read_bytes())["rows"][job.method]
        if "refused" in row:
            return f"refused: {row['refused']}"
        gain = f", {row['gain']:+.1%} over {row['versus']}" if row.get("gain") is not None else ""
        return f"RMSE {row['rmse']:.5g}{gain}"

    def _mark(self, job: Job, finished: bool) -> None:
        folder = self.out / job.name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "job.json").write_text(json.dumps({"command": job.words, "finished": finished}) + "\n")
        except OSError as error:
            raise InputError(f"cannot write in {folder}: {error.strerror}") from None
