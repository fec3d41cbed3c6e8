"""One process's part of a training: a Lightning trainer, and the callback that logs and saves."""

import logging
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import yaml
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.tensorboard import SummaryWriter

from unfolded_msm.io import files
from unfolded_msm.link.sources import Channels
from unfolded_msm.networks.checkpoint import serialize
from unfolded_msm.settings.of_training import RunSettings
from unfolded_msm.training import figures
from unfolded_msm.training.losses import imitation_loss
from unfolded_msm.training.module import TrainingModule
from unfolded_msm.training.stages import progress_at
from unfolded_msm.training.validation import Report, Size, Validation

_LOG_EVERY = 20
_STEPS_PER_IMAGES, _MOST_IMAGES = 500, 6


@dataclass
class Records:
    """What a run writes, and where.

    Attributes:
        description: Of the network, for its checkpoints.
        plan: What must stay the same when the run is resumed.
        config: The settings of a run from the command line.
        first_ber_ratio: The validation BER at step 0, over the teacher's.
        best_report: The validation of ``best.ckpt``, if this process made it.
    """

    out: Path
    held_out: Channels
    description: dict[str, Any]
    plan: dict[str, Any]
    config: dict[str, Any] | None
    settings: RunSettings
    validation_size: Size
    best_score: float = math.inf
    first_ber_ratio: float | None = None
    best_report: Report | None = None

    def validation(self, module: TrainingModule) -> Validation:
        return Validation(module.data, self.held_out, self.settings.keep, self.validation_size)


class Monitor(lightning.Callback):
    """Writes TensorBoard events, ``last.ckpt`` and ``best.ckpt``.

    It has its own writer, because Lightning's loggers fall silent wherever the environment names a
    rank above zero, as in a SLURM job's second task.
    """

    def __init__(
        self, module: TrainingModule, records: Records, say: Callable[[str], None]
    ) -> None:
        self._records, self._say = records, say
        self.validation = records.validation(module)
        self._writer = SummaryWriter(str(records.out))
        self._losses: list[float] = []
        self._last_step = module.step

    def close(self) -> None:
        self._writer.close()

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._began = time.monotonic(), module.step

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step, steps, optimizer = module.step, module.data.steps, trainer.optimizers[0]
        progress = progress_at(module.data.stages, step - 1)
        self._losses.append(float(outputs["loss"]))
        if len(self._losses) == _LOG_EVERY or progress.done + 1 == progress.stage.steps:
            loss = sum(self._losses) / len(self._losses)
            self._log({f"loss/{progress.stage.name}": loss, "learning_rate": progress.rate}, step)
            self._losses.clear()
        unhurried = max(steps // 10, min(steps // 5, 20), 5)  # ten times, or five in a short run
        if step % min(self._records.settings.validate_every, unhurried) == 0 or step == steps:
            report = self.record(module, optimizer.state_dict())
            began, first_step = self._began
            pace = (time.monotonic() - began) / (step - first_step)
            self._say(
                f"step {step}/{steps} ({progress.stage.name}): BER {report.ber_ratio:.3f} x "
                f"{report.teacher}'s, "
                f"{report.sign_agreement:.1%} of signs agree, "
                f"{timedelta(seconds=round(pace * (steps - step)))} left"
            )

    def record(self, module: TrainingModule, optimizer_state: dict[str, Any] | None) -> Report:
        """Validate, log and save the network as it is now."""
        report, step = self.validation(module.model), module.step
        self._save(module, report, optimizer_state)
        metrics = {
            "validation/ber_over_teacher": report.ber_ratio,
            "validation/sign_agreement": report.sign_agreement,
            "validation/margin_over_teacher": report.margin_ratio,
            "validation/rounded_margin_over_teacher": report.rounded_margin_ratio,
        }
        if report.kept_metric is not None:
            metrics["validation/keep"] = report.kept_metric
        has_range = len(report.result.settings["csi_error_std"]) > 1
        for point in report.result.points:
            name = point.precoder + f"_csi_error_{point.csi_error_std:g}" * has_range
            metrics[f"log10_ber_at_{point.power_db:02g}_dB/{name}"] = math.log10(point.ber)
        self._log(metrics, step)
        if self._is_time_for_images(step, module.data.steps):
            modulation = module.data.link.modulation
            for name, image in figures.images(
                module.model, modulation, report, self.validation
            ).items():
                self._writer.add_image(name, image, step, dataformats="HWC")
        self._writer.flush()
        self._last_step = step
        return report

    def _is_time_for_images(self, step: int, steps: int) -> bool:
        """At the first validation past each of evenly spaced steps. The last is the end."""
        count = self._records.settings.images
        if count is None:
            count = min(max(steps // _STEPS_PER_IMAGES, 1), _MOST_IMAGES)
        return count > 0 and (
            step == steps or step * count // steps > self._last_step * count // steps
        )

    def _save(
        self, module: TrainingModule, report: Report, optimizer_state: dict[str, Any] | None
    ) -> None:
        records, coordinates = self._records, module.free.coordinates
        score = score_of(module, report, records.settings.keep)
        names = ["best.ckpt", "last.ckpt"] if score <= records.best_score else ["last.ckpt"]
        if score <= records.best_score:
            records.best_score, records.best_report = score, report
        if module.step == 0:
            records.first_ber_ratio = report.ber_ratio
        training = {
            "config": records.config,
            "plan": records.plan,
            "step": module.step,
            "best_score": records.best_score,
            "validation_size": list(records.validation_size),
            "first_ber_ratio": records.first_ber_ratio,
            "loss_sample": None if records.config else module.loss_sample,
            "coordinates": {k: v.cpu() for k, v in coordinates.state_dict().items()}
            if coordinates
            else None,
            "optimizer": optimizer_state,
        }
        content = serialize(module.model, records.description, training=training)
        for name in names:
            files.write_atomically(records.out / name, content)
        if records.config:
            settings = yaml.safe_dump(records.config, sort_keys=False, default_flow_style=None)
            files.write_atomically(records.out / "used-config.yaml", settings)

    def _log(self, metrics: dict[str, float], step: int) -> None:
        for name, value in metrics.items():
            self._writer.add_scalar(name, value, step)


def score_of(module: TrainingModule, report: Report, keep: Any) -> float:
    """``best.ckpt`` holds the weights with the lowest."""
    if report.kept_metric is not None:
        return report.kept_metric
    if keep == "last":
        return -module.step
    only_imitates = all(stage.loss is imitation_loss for stage in module.data.stages)
    return -report.sign_agreement if only_imitates else report.ber_ratio


def train(
    module: TrainingModule, records: Records | None, say: Callable[[str], None], **where: Any
) -> None:
    """Run the remaining steps. ``where`` holds the trainer's accelerator, devices and strategy."""
    with ExitStack() as stack:
        monitors = [stack.enter_context(closing(Monitor(module, records, say)))] if records else []
        if module.step in (0, module.data.steps):
            for monitor in monitors:
                monitor.record(module, module.optimizer_state)
        if module.step == module.data.steps:
            return
        stack.enter_context(_quiet_lightning())
        where.setdefault("plugins", [LightningEnvironment()])  # one machine, also in a SLURM job
        trainer = lightning.Trainer(
            **where,
            max_epochs=1,
            logger=False,
            callbacks=list(monitors),
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        try:
            trainer.fit(module)
        except (SIGTERMException, SystemExit) as stop:  # how Lightning reports SIGTERM and Ctrl-C
            raise KeyboardInterrupt from stop


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence its advice, and put back the signal handlers that it leaves changed on Ctrl-C."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)
