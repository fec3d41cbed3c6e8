"""The callback that logs, validates and saves. Only the first process writes."""

import io
import math
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml

from unfolded_msm import files
from unfolded_msm.training import figures
from unfolded_msm.training.module import Student
from unfolded_msm.training.validation import Report, Validation
from unfolded_msm.unfolded.checkpoint import model_entries

_LOG_EVERY = 20
_FIGURES = 6


class Monitor(lightning.Callback):
    """Writes TensorBoard events, ``last.ckpt`` and ``best.ckpt`` under ``out``."""

    def __init__(
        self,
        validation: Validation,
        out: Path,
        channels_sha256: str | None,
        best_score: float,
        say: Callable[[str], None],
    ) -> None:
        self._validation, self._out, self._say = validation, out, say
        self._channels_sha256, self._best_score = channels_sha256, best_score
        self._losses: list[float] = []
        self._figure_step = -math.inf

    def on_train_start(self, trainer: lightning.Trainer, student: Any) -> None:
        self._began = time.monotonic(), student.step
        if trainer.is_global_zero and student.step == 0:
            self.record(student, trainer.loggers[0], None)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, student: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        config = student.config
        stage, place, length = config.stage_at(student.step)
        student.step += 1
        if not trainer.is_global_zero:
            return
        optimizer, logger = trainer.optimizers[0], trainer.loggers[0]
        self._losses.append(float(outputs["loss"]))
        if len(self._losses) == _LOG_EVERY or place + 1 == length:
            loss, rate = sum(self._losses) / len(self._losses), optimizer.param_groups[0]["lr"]
            logger.log_metrics({f"loss/{stage}": loss, "learning_rate": rate}, student.step)
            self._losses.clear()
        every = min(config.validate_every, max(config.steps // 10, 5))
        if student.step % every == 0 or student.step == config.steps:
            report = self.record(student, logger, optimizer.state_dict())
            began, first_step = self._began
            pace = (time.monotonic() - began) / (student.step - first_step)
            left = timedelta(seconds=round(pace * (config.steps - student.step)))
            self._say(
                f"step {student.step}/{config.steps} ({stage}): BER {report.ber_ratio:.3f} x "
                f"MSM's, {report.sign_agreement:.1%} of signs agree, {left} left"
            )

    def record(
        self, student: Student, logger: Any, optimizer_state: dict[str, Any] | None
    ) -> Report:
        """Validate, log and save the student as it is now."""
        config, network = student.config, student.coordinates.network()
        report = self._validation(network)
        score = report.ber_ratio if config.tune or config.polish else -report.sign_agreement
        improved = score <= self._best_score
        self._best_score = min(score, self._best_score)
        training = {
            "config": config.to_dict(),
            "step": student.step,
            "best_score": self._best_score,
            "coordinates": {k: v.cpu() for k, v in student.coordinates.state_dict().items()},
            "optimizer": optimizer_state,
        }
        entries = model_entries(network, config.antennas, config.users, self._channels_sha256)
        content = io.BytesIO()
        torch.save({**entries, "training": training}, content)
        for name in ["best.ckpt"] * improved + ["last.ckpt"]:
            files.write_atomically(self._out / name, content.getvalue())
        settings = yaml.safe_dump(config.to_dict(), sort_keys=False, default_flow_style=None)
        files.write_atomically(self._out / "used-config.yaml", settings)

        metrics = {
            "validation/ber_over_teacher": report.ber_ratio,
            "validation/sign_agreement": report.sign_agreement,
            "validation/margin_over_teacher": report.margin_ratio,
            "validation/rounded_margin_over_teacher": report.rounded_margin_ratio,
        }
        for point in report.result.points:
            metrics[f"log10_ber_at_{point.power_db:02.0f}_dB/{point.precoder}"] = math.log10(
                point.ber
            )
        logger.log_metrics(metrics, student.step)
        due = student.step - self._figure_step >= max(config.steps / _FIGURES, 100)
        if due or student.step == config.steps:
            self._figure_step = student.step
            for name, image in figures.images(network, report).items():
                logger.experiment.add_image(name, image, student.step, dataformats="HWC")
        logger.experiment.flush()
        return report
