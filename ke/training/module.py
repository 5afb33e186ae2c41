"""The LightningModule that every method extends. It holds the protocol, so that all are scored alike."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from ke.checkpoint_file import FORMAT, KEY, SafeLoading
from ke.data.benchmark import Benchmark, Method
from ke.engines.choice import EngineName, device_for
from ke.errors import InputError, Refused
from ke.filters.calibration import calibrated
from ke.filters.dataset import ENOUGH_ROWS, Dataset
from ke.filters.fitted import Estimates, Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.metrics import consistency
from ke.filters.smoother import Smoother
from ke.filters.system import System, Task
from ke.filters.tracks import Tracks
from ke.selection.choice import Tuned, recommendation
from ke.selection.held_out import HeldOut
from ke.training import checkpoints
from ke.training.advice import advice
from ke.training.fingerprint import Fingerprint
from ke.training.ranks import Ranks
from ke.training.results import Row, scores


class FilterModule(SafeLoading, Method, LightningModule):
    """A subclass sets `method` and keeps `filters[method]` at its best so far. Other entries are reported beside it.

    One that is no filter step, such as a network, overrides `reported` and `estimates` instead.
    """

    method: str
    resumes_mid_epoch = False  # whether to save after each step too, which is for steps that take long
    writes_report = False  # whether a run ends with report.html
    _read_checkpoint = staticmethod(checkpoints.read_checkpoint)

    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        super().__init__()
        if task not in KALMAN_STEP:
            raise InputError(f"the task must be se or nsp, not {task!r}")
        self.task, self.engine = task, engine
        self.filters: dict[str, Fitted] = {}
        self.notes: dict[str, str] = {}  # what there is to say about some of them, each to follow its name
        self.recommendation: dict[str, Any] = {}  # what held-out data says of them, from a method that compares them
        self.advice: dict[str, Any] = {}  # the same, with what the test split says
        self.fitted_on = ""
        self.ranks = Ranks()
        self.interrupted: str | None = None  # why the fit stopped before its end
        self._data = Fingerprint([], {})  # of the splits that the filters were fitted and chosen on
        self.test_rows: dict[str, Row] = {}
        self.test_estimates: dict[str, Estimates] = {}
        self.test_losses: dict[str, Tensor] = {}
        self._from_start = True  # false for a run before format 6, whose figures are of tracks that start at each cut
        self._datasets: dict[str, Dataset] = {}
        self._held_out: HeldOut | None = None

    @property
    def benchmark(self) -> Benchmark:
        benchmark = getattr(self.trainer, "datamodule", None)
        if not isinstance(benchmark, Benchmark):
            raise InputError("give the Trainer a benchmark, as in trainer.fit(module, datamodule=Lidar())")
        return benchmark

    @property
    def system(self) -> System:
        return self.filters["kf"].system

    def setup(self, stage: str) -> None:
        self.benchmark.serve(self)
        self.benchmark.check_task(self.task)
        if self.needs_truth and self.benchmark.system.by_likelihood:
            raise InputError(f"{self.method} needs truth, which this log lacks: use okf, robust, imm or oke")
        self._datasets, self._held_out = {}, None
        if stage != "fit":
            return
        self.ranks, self.interrupted = Ranks(self.global_rank, self.trainer.world_size), None
        data, *others = self.ranks.each(lambda: Fingerprint.of(self.benchmark))
        for rank, other in enumerate(others, 1):
            if difference := other.difference(data):
                raise InputError(f"rank {rank} has other data than rank 0: {difference}")
        _check_same(data, self._data)
        self._data = data
        if not self.filters:
            self.filters["kf"] = Fitted.kalman(self.benchmark.system, self.task, self.benchmark.splits.train)
            self.fitted_on = self.benchmark.name

    def configure_model(self) -> None:
        """DDP refuses a module with nothing to train, so it gets a parameter that no checkpoint holds."""
        if self._trainer and isinstance(self.trainer.strategy, DDPStrategy) and not list(self.parameters()):
            self.placeholder, self.strict_loading = torch.nn.Parameter(torch.zeros(1)), False

    def place_for(self, tracks: Tracks) -> torch.device:
        """Where the module works on a split: on the Trainer's device only if its engine runs there."""
        return device_for(self.engine, tracks.lengths, self.trainer.strategy.root_device)

    def dataset(self, split: str, tracks: Tracks) -> Dataset:
        """The same object each time, because engines prepare their data once for each."""
        if split not in self._datasets:
            tracks = self.benchmark.splits.from_start.get(split, tracks) if self._from_start else tracks
            self._datasets[split] = Dataset(self._system_for(tracks), self.task, tracks.to(self.place_for(tracks)))
        return self._datasets[split]

    @property
    def held_out(self) -> HeldOut:
        """It takes a sample of a large split, so it may lie on the CPU when that does not."""
        if self._held_out is None:
            train, validation = (
                self.dataset(name, getattr(self.benchmark.splits, name)) for name in ("train", "validation")
            )
            train = train.sample(ENOUGH_ROWS)
            device = device_for(self.engine, train.tracks.lengths, self.trainer.strategy.root_device)
            self._held_out = HeldOut(_on(device, train), _on(device, validation))
        return self._held_out

    def _system_for(self, tracks: Tracks) -> System:
        ours, theirs = self.system, self.benchmark.system
        if difference := ours.difference(theirs, any_dt=tracks.dt is not None):
            raise InputError(f"a filter for {self.fitted_on} cannot run on {self.benchmark.name}: {difference}")
        of_data = {name: getattr(theirs, name) for name in ("partial", "scoring", "resolution", "horizon")}
        return replace(ours, timed=theirs.timed or ours.facing(tracks).timed, **of_data)

    def enter(self, rows: dict[str, Tuned], only: str | None = None) -> None:
        """Makes them rows of the results, beside `obs` and `kf`. A method that ships `only` one of them names it."""
        for name, row in rows.items():
            if name not in ("obs", "kf"):
                self.notes[name] = row.note
                if name not in self.filters or not self.filters[name].is_same(row.fitted):  # it keeps its calibration
                    self.filters[name] = row.fitted
        if only:
            self.recommendation = recommendation({name: row.errors for name, row in rows.items()}, self.held_out, only)

    def reported(self) -> list[str]:
        """The rows of the results, after `obs`."""
        return list(self.filters)

    def estimates(self, name: str, dataset: Dataset) -> Estimates:
        return self.filters[name].estimates(dataset, self.engine)

    def forward(self, tracks: Tracks) -> Tensor:
        """The estimates, (steps, n)."""
        return self.estimates(self.method, Dataset(self.system.facing(tracks), self.task, tracks)).x

    def rmse(self, name: str, dataset: Dataset) -> float:
        """Or the score, where truth is lacking."""
        if name in self.filters:
            return _error_of(self.filters[name], dataset, self.engine)
        return dataset.squared_errors(self.estimates(name, dataset).x).mean().sqrt().item()

    def calibrate(self) -> None:
        """Fits the covariance that each filter gives out to its errors. `kf` keeps the textbook's.

        With a little truth a filter gives out its own, which the likelihood has held against that.
        """
        once = functools.cache(calibrated)  # until a search has a winner, its filter is one of the others
        for name, fitted in self.filters.items():
            if name != "kf" and fitted.calibration is None and fitted.system.scoring != "both":
                with contextlib.suppress(Refused):  # it is reported when the filter is scored
                    noise = self.filters["kf"].parameters
                    self.filters[name] = once(fitted, self.held_out.pooled.sample(ENOUGH_ROWS), noise, self.engine)

    def on_train_end(self) -> None:
        self.calibrate()

    def validation_step(self, tracks: Tracks) -> None:
        if self.trainer.sanity_checking:  # there may be no filter yet
            return
        self.log(
            "validation/rmse", self.rmse(self.method, self.dataset("validation", tracks)), prog_bar=True, batch_size=1
        )

    def test_step(self, tracks: Tracks) -> None:
        if self.method not in self.reported():
            raise InputError(f"{self.method} has not been fitted: it needs at least one epoch")
        dataset = self.dataset("test", tracks)
        outcomes: dict[str, Estimates | Refused] = {}
        for name in self.reported():
            try:
                outcomes[name] = self.estimates(name, dataset)
            except Refused as refusal:
                outcomes[name] = refusal
        self.test_estimates = {name: value for name, value in outcomes.items() if isinstance(value, Estimates)}
        reference = "okf" if self.method != "okf" and "okf" in outcomes else "kf"
        self.test_rows, self.test_losses = scores(dataset, outcomes, reference, self.filters)
        for name, fitted in self.filters.items():
            facts: Row = {"choice": self.notes.get(name), "model_constants": name != "kf" and fitted.model_constants()}
            if fitted.calibration and "covariance" in self.test_rows[name]:
                own = fitted.uncalibrated().estimates(dataset, self.engine)
                facts["own_covariance"] = own.P is not None and consistency(dataset, own.x, own.P)
            self.test_rows[name] |= {key: value for key, value in facts.items() if value}
        row, note = self.test_rows[self.method], self.benchmark.splits.note
        if self.task == "se" and "covariance" in row and self.method in self.filters:
            row["smoothed"] = _smoothed(self.filters[self.method], dataset, self.engine)
        self.advice = advice(self.recommendation, self.method, dataset, self.test_losses, self.test_rows, note)
        for key in sorted(row.keys() & {"rmse", "score"}):
            self.log(f"test/{key}", row[key], batch_size=1)

    def details(self) -> dict[str, Any]:
        """What the method adds to results.json."""
        return {}

    def check_seed(self, seed: int, checkpoint: dict[str, Any]) -> None:
        """Raises InputError if a fit cannot go on from the checkpoint with a seed that the user has asked for."""

    def evidence(self) -> dict[str, Any]:
        """What it adds to evidence.json, for the report."""
        return {}

    def story(self) -> str:
        """What it prints below the table."""
        return ""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """For methods that fit by other means: Lightning counts steps, and so saves, only by an optimizer."""
        return torch.optim.SGD([torch.zeros(0, requires_grad=True)])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer and self.trainer.state.fn == "fit":
            self.calibrate()
        checkpoint["state_dict"].pop("placeholder", None)
        checkpoint[KEY] = {
            "format": FORMAT,
            "method": self.method,
            "benchmark": self.fitted_on,
            "data": self._data.summaries,
            "digests": self._data.digests,
            "sketches": self._data.sketches,
            "from_start": self._from_start,
            "notes": dict(self.notes),
            "recommendation": dict(self.recommendation),
            "filters": {name: fitted.to_dict() for name, fitted in self.filters.items()},
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        part = checkpoints.our_part(checkpoint)
        filters = {name: Fitted.from_dict(saved) for name, saved in part["filters"].items()}
        data = Fingerprint(part["data"], part.get("digests", {}), part.get("sketches", {}), filters["kf"].parameters)
        if self._trainer and self.trainer.state.fn == "fit":
            _check_same(self._data, data)
        else:
            self._data = data
        self.filters, self.notes, self.fitted_on = filters, dict(part.get("notes", {})), part["benchmark"]
        self.recommendation, self._from_start = dict(part.get("recommendation", {})), bool(part.get("from_start"))
        saved = part["method"], self.filters["kf"].task
        if saved != (self.method, self.task):
            raise InputError(f"the checkpoint is of {saved[0]} on {saved[1]}, not of {self.method} on {self.task}")


def is_last_epoch(trainer: Trainer) -> bool:
    """Whether no further epoch will run. It stays true once training has ended."""
    has_no_more = 0 < (trainer.max_epochs or 0) <= trainer.current_epoch + 1
    return trainer.should_stop or has_no_more or trainer.global_step == trainer.max_steps


@functools.lru_cache(maxsize=2)  # validation asks after every epoch, and the filter is often still the same
def _error_of(fitted: Fitted, dataset: Dataset, engine: EngineName) -> float:
    return dataset.level(fitted.losses(dataset, engine).mean()).item()


def _on(device: torch.device, dataset: Dataset) -> Dataset:
    tracks = dataset.tracks.to(device)
    return dataset if tracks is dataset.tracks else replace(dataset, tracks=tracks)


def _smoothed(fitted: Fitted, dataset: Dataset, engine: EngineName) -> Row:
    try:
        x, P = Smoother(fitted, engine)(dataset)
    except Refused as refusal:
        return {"refused": str(refusal)}
    assert P is not None
    return {"rmse": dataset.squared_errors(x).mean().sqrt().item(), **consistency(dataset, x, P)}


def _check_same(data: Fingerprint, earlier: Fingerprint) -> None:
    """A fit can only go on with its own data, or old and new errors would be compared."""
    if difference := data.difference(earlier):
        raise InputError(f"the fit cannot go on with other data: {difference}")
