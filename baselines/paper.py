"""A filter that the paper prints, as a row to compare with."""

import math
from dataclasses import replace
from pathlib import Path

from baselines import printed
from baselines.okf import CONVERGED, converged_okf
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.fit import Point, fit
from ke.training.module import FilterModule

FILTERS = {path.stem: path for path in sorted(Path(printed.__file__).parent.glob("[!_]*.py"))}


class Paper(FilterModule):
    """The paper's filter for `mot` (nsp) or `doppler_free`, with its constants as printed.

    The paper does not say which Q and R go with it. So the row `paper_unfitted` has those of `kf` or of `okf`, and
    `paper` has them fitted to this filter. Validation chooses for both.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        engine: What runs the filter. `auto` is `fused`, or `torch` on a GPU for very many tracks.
    """

    method = "paper"

    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()
        self.automatic_optimization = False

    def setup(self, stage: str) -> None:
        if stage == "fit" and f"{self.benchmark.name}_{self.task}" not in FILTERS:
            cells = ", ".join(" ".join(name.rsplit("_", 1)) for name in FILTERS)
            raise InputError(f"the paper prints no filter for {self.benchmark.name} {self.task}, only for {cells}")
        super().setup(stage)

    def training_step(self, tracks: Tracks) -> None:
        train = self.dataset("train", tracks)
        validation = self.dataset("validation", self.benchmark.splits.validation)
        source = FILTERS[f"{self.benchmark.name}_{self.task}"].read_text(encoding="utf-8")
        self.enter(converged_okf(self.filters["kf"], train, self.held_out, self.engine).rows)
        unfitted = [replace(self.filters[name].uncalibrated(), source=source) for name in ("kf", "okf")]
        errors = {option: self._error(option, validation) for option in unfitted}
        self.filters["paper_unfitted"] = min(errors, key=errors.__getitem__)
        for start in unfitted:
            fitted = self._fitted(start, train)
            errors[fitted] = self._error(fitted, validation)
        self.filters["paper"] = min(errors, key=errors.__getitem__)
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop = True

    def _error(self, fitted: Fitted, dataset: Dataset) -> float:
        try:
            return dataset.squared_errors(fitted.estimate(dataset, self.engine)).mean().item()
        except Refused:
            return math.inf

    def _fitted(self, start: Fitted, dataset: Dataset) -> Fitted:
        runner, parameters = start.runner(dataset, self.engine), start.parameters.to(dataset.sequences.device)
        try:
            parameters, _ = fit(runner, dataset, Point(parameters, parameters.Q.new_zeros(0)), CONVERGED)
        except Refused:
            return start
        return replace(start, parameters=parameters.to("cpu"))
