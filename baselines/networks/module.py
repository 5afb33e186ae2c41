"""The LightningModule that both networks extend."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor

from baselines.networks.base import Network
from baselines.networks.loss import Loss
from baselines.networks.windows import Windows
from baselines.okf import converged_okf
from ke.data.system import System, Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates
from ke.filters.noise import positive_definite
from ke.training.checkpoints import damage_reported
from ke.training.module import FilterModule

_WARM_UP = 20  # steps, or a fifth of a short fit


class NetworkModule(FilterModule):
    """`network` is trained. `best` has its weights from the epoch that was best on validation, and is what is used."""

    needs_truth = True
    architecture: tuple[str, ...]  # the settings that shape the network, on which a checkpoint has the last word
    network: Network
    best: Network

    def __init__(self, task: Task, engine: EngineName) -> None:
        super().__init__(task, engine)
        self.seed = 0
        self.progress: dict[str, Any] = {}
        self._validated: tuple[int, float] = (-1, math.nan)  # a step, and the validation RMSE of `network` then

    def build(self, system: System) -> Network:
        raise NotImplementedError

    def check_settings(self) -> None:
        for name, value in self.hparams.items():
            if type(value) in (int, float) and not (0 < value < math.inf or (name, value) == ("weight_decay", 0)):
                raise InputError(f"{name} must be above 0, not {value}")

    def _build(self) -> None:
        self.network = self.build(self.system)
        self.best = copy.deepcopy(self.network).requires_grad_(False)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and not hasattr(self, "network"):  # its sizes come from the data
            self._build()
            train = self.benchmark.splits.train
            parameters = positive_definite(self.filters["kf"].parameters, self.system)
            self.network.adapt(Dataset(self._system_for(train), self.task, train), parameters)

    def place_for(self, tracks: Tracks) -> torch.device:
        """With the network. The filters beside it still get the engine that suits their work."""
        return self.trainer.strategy.root_device

    def configure_callbacks(self) -> list[Callback]:
        return [EarlyStopping("validation/rmse", patience=self.hparams["patience"], strict=False)]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        steps = self.trainer.estimated_stepping_batches
        self._steps = steps if steps > 0 else math.inf  # with no end in sight, the rate stays up
        return torch.optim.AdamW(self.network.parameters(), betas=(0.9, 0.99), fused=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Not a scheduler, whose saved state would overrule the settings that a fit is resumed with."""
        step = self.global_step
        share = min((step + 1) / min(_WARM_UP, self._steps / 5), 1) * max(1 - step / self._steps, 0)
        for group in optimizer.param_groups:
            group.update(lr=self.hparams["learning_rate"] * share, weight_decay=self.hparams["weight_decay"])

    def on_train_start(self) -> None:
        # A network learns from many short pieces of a recording, where a filter is fitted on it from its start.
        train, kf = self.dataset("pieces of train", self.benchmark.splits.train), self.filters["kf"]
        self._validated = (-1, math.nan)
        if not self.progress:
            self.seed = self.ranks.first(torch.initial_seed)
            whole = self.dataset("train", self.benchmark.splits.train)
            self.enter(self.ranks.first(lambda: converged_okf(kf, whole, self.held_out, self.engine).rows))
            self._keep_if_best(epochs=0)
        self._inputs = self.network.inputs(train)
        self._windows = Windows(train.tracks, self.hparams["window"], self.hparams["batch_rows"], self.seed)
        kalman = replace(kf, parameters=positive_definite(kf.parameters, self.system))
        self._loss = Loss(train, kalman, kalman.estimate(train, self.engine), len(self._windows))

    def on_train_epoch_start(self) -> None:
        self._errors: list[Tensor] = []

    def training_step(self, tracks: Tracks, index: int) -> Tensor:
        """`tracks` is the entire training split, which the minibatch is drawn from."""
        ranks = self.trainer.world_size
        batch = self._windows.minibatch(self.current_epoch * self.steps_per_epoch + index, self.global_rank, ranks)
        estimates = self.network([values[batch.rows] for values in self._inputs], batch.angles.to(self.device))
        loss, error = self._loss(estimates, batch)
        self._errors.append(error)
        return loss * ranks  # DDP averages

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        # The gradient is the same on all ranks, so they stop together, and before a weight is spoilt.
        gradients = [weight.grad for weight in self.network.parameters() if weight.grad is not None]
        if not torch.nn.utils.get_total_norm(gradients).isfinite():
            kept = self.trainer.checkpoint_callback and self.trainer.checkpoint_callback.best_model_path  # type: ignore[attr-defined]
            raise InputError(
                f"the loss of {self.method} or its gradient is not finite at step {self.global_step + 1}: lower "
                f"--model.learning_rate{f'. The best weights so far are in {kept}' if kept else ''}"
            )
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def _keep_if_best(self, epochs: int) -> None:
        """Rank 0 runs the entire split, so the figure is exact and all ranks choose alike."""
        if self._validated[0] == self.global_step:
            return
        dataset = self.dataset("validation", self.benchmark.splits.validation)
        rmse = self.ranks.first(lambda: dataset.squared_errors(self.network.estimate(dataset)).mean().sqrt().item())
        self._validated = self.global_step, rmse
        score = rmse if math.isfinite(rmse) else math.inf
        if not self.progress or score < self.progress["validation_rmse"]:
            self.best.load_state_dict(self.network.state_dict())
            self.progress = {"best_epoch": epochs, "validation_rmse": score}
        self.progress["epochs"] = epochs

    def validation_step(self, tracks: Tracks) -> None:
        if self.trainer.state.fn != "fit" or self.trainer.sanity_checking:
            return super().validation_step(tracks)
        self._keep_if_best(self.current_epoch + 1)
        self.log("validation/rmse", self.progress["validation_rmse"], prog_bar=True, batch_size=1)
        self.log("validation/current_rmse", self._validated[1], batch_size=1)

    def on_train_epoch_end(self) -> None:
        self._keep_if_best(self.current_epoch + 1)  # in case the Trainer has not validated
        if self._errors:
            total = self.trainer.strategy.reduce(torch.stack(self._errors).mean(), reduce_op="sum")
            self.log("train/rmse", total.sqrt(), prog_bar=True)

    def reported(self) -> list[str]:
        return [*self.filters, self.method] if self.progress else list(self.filters)

    def estimates(self, name: str, dataset: Dataset) -> Estimates:
        if name != self.method:
            return super().estimates(name, dataset)
        estimates = self.best.estimate(dataset)
        if not estimates.isfinite().all():
            raise Refused(f"the estimates of {name} are not finite")
        return Estimates(estimates)

    def details(self) -> dict[str, Any]:
        parameters = sum(weight.numel() for weight in self.network.parameters())
        finite = {name: value if math.isfinite(value) else None for name, value in self.progress.items()}
        return {"network": {"parameters": parameters, **finite}}

    def story(self) -> str:
        text = "{parameters:,} parameters, from epoch {best_epoch} of {epochs}, which was the best on validation."
        return text.format(**self.details()["network"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["network"] = {"seed": self.seed, "progress": dict(self.progress)}

    @damage_reported()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.hparams.update({name: checkpoint["hyper_parameters"][name] for name in self.architecture})
        self.seed, self.progress = checkpoint["network"]["seed"], dict(checkpoint["network"]["progress"])
        try:
            self._build()
            self.load_state_dict(checkpoint["state_dict"])  # Lightning does too, but its error is a page long
        except RuntimeError as error:
            raise InputError("the checkpoint is damaged: its weights do not fit its settings") from error
