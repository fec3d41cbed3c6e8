"""One process's part of a training, under a Lightning trainer."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import lightning
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_msm.training.module import TrainingModule
from unfolded_msm.training.monitor import Monitor, Records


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
