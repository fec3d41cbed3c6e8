"""The output folder of a sweep: saved progress, and the rule for continuing from it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_msm.compat.old_progress import begun, stored_tally
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.sweep_plan import Sweep
from unfolded_msm.evaluation.tally import Tally
from unfolded_msm.io import files
from unfolded_msm.results.result_files import result_files

_PACKAGE = Path(files.__file__).parent.parent
_DECIDE_NO_FIGURE = {"plotting", "training", "reports", "cli"}


def _source_digest() -> str:
    sources = [
        path
        for path in _PACKAGE.rglob("*.py")
        if path.relative_to(_PACKAGE).parts[0] not in _DECIDE_NO_FIGURE and path.is_file()
    ]
    ordered = sorted(sources, key=lambda path: path.as_posix())
    return files.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in ordered))


SOURCE_SHA256 = _source_digest()
"""Of the code as imported, whatever is edited later."""


FORMAT_VERSION = 4
_NAME = "progress.json"
_SAME_ERRORS = 0.01  # another processor rounds differently, and so flips a few signs
_IN_WORDS = {
    "constellation": "the points or labels have changed",
    "profiles": "the axis or the label of a profile has changed",
    "first_sha256": "the source draws other channels or extras for this seed and count",
    "file_sha256": "the channel file has changed",
}


class Store:
    """Keeps a sweep's tally in ``progress.json`` of a locked folder.

    Attributes:
        warning: Set by :meth:`restore` if the run was begun by other source code. That is no
            reason to refuse it, since a later release must be able to resume.
        earlier_models: Set likewise, if ``sweep`` now runs these in place of retrained ones.
    """

    def __init__(self, folder: Path, sweep: Sweep) -> None:
        self.folder, self.sweep = folder, sweep
        self._file, self._source = folder / _NAME, SOURCE_SHA256
        self._unconfirmed: Tally | None = None
        self.warning: str | None = None
        self.earlier_models: list[str] = []

    def restore(self) -> Tally:
        """The saved tally, or an empty one. Refuses a folder that belongs to another run."""
        if not self._file.exists():
            if any((self.folder / name).exists() for name in result_files(self.sweep.job.metrics)):
                raise InputError(f"{self.folder} already holds other results; choose another `out`")
            return self.sweep.meters.empty()
        stored = files.read_json(self._file, "progress", FORMAT_VERSION)
        try:
            self._source = str(stored["source_sha256"])
            run = begun(stored, self.sweep)
            self.sweep, self.earlier_models = run.sweep, run.swapped
            changes, tally = _differences(run.identity, self.sweep.identity()), None
            if not changes and not run.corrected:
                tally = self.sweep.meters.empty().restored(stored_tally(stored, self.sweep))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{self._file} is damaged: {error}") from error
        if run.corrected:
            raise InputError(
                f"{run.corrected} has been corrected since the run in {self.folder} began, so that "
                "run cannot go on; choose another `out`"
            )
        if tally is None:
            raise self._another_run(changes)
        if tally.blocks > self.sweep.blocks:
            done = -(-tally.blocks // self.sweep.job.blocks_per_channel)
            raise InputError(
                f"{self.folder} already holds {done} channels; ask for at least that many, "
                "or choose another `out`"
            )
        if tally.blocks and run.doubt:
            self.warning = (
                f"Warning: the run in {self.folder} is simulated again from its start, "
                f"as {run.doubt}."
            )
            self._unconfirmed, self._source = tally, SOURCE_SHA256
            return self.sweep.meters.empty()
        if self._source != SOURCE_SHA256:
            self.warning = (
                f"Warning: unfolded_msm has been edited or upgraded since the run in {self.folder} "
                "began. Its finished blocks are kept; to simulate them anew, choose another `out`."
            )
        return tally

    def may_save(self, tally: Tally) -> bool:
        """Call it after every block. A run simulated again must first match the stored one."""
        stored, job = self._unconfirmed, self.sweep.job
        if stored and (tally.blocks == stored.blocks or self.sweep.is_finished(tally)):
            before, now = (
                (each.sums + each.pending)[tally.rows["bit_errors"]].sum((0, 1, 3))
                for each in (stored, tally)
            )
            same = np.isclose(before, now, rtol=_SAME_ERRORS, atol=1e-3)
            if changed := [label for label, ok in zip(job.precoders, same, strict=True) if not ok]:
                raise self._another_run([f"{label} gave other figures" for label in changed])
            self._unconfirmed = None
        return tally.blocks > 0 and self._unconfirmed is None

    def _another_run(self, changes: list[str]) -> InputError:
        return InputError(
            f"{self.folder} holds a different run ({'; '.join(changes)}); choose another `out`"
        )

    def save(self, tally: Tally) -> None:
        header = files.format_header("progress", FORMAT_VERSION)
        document = {
            **header,
            "source_sha256": self._source,
            "identity": self.sweep.identity(),
            "tally": tally.to_json(),
        }
        files.write_atomically(self._file, json.dumps(document, allow_nan=False))


def default_folder(sweep: Sweep, *others: Sweep) -> Path:
    """Named after the settings and the source code, so that only the same run is resumed."""
    identities = [sweep.identity(), *([other.identity(), other.channels] for other in others)]
    digest = files.sha256(json.dumps([identities, SOURCE_SHA256]).encode())
    folder = Path("results") / f"{sweep.job.link.modulation.name}-{digest[:8]}"
    try:
        done = files.read_json(folder / _NAME, "progress", FORMAT_VERSION)["tally"]["blocks"]
    except (InputError, KeyError, TypeError):
        return folder
    return folder if done <= sweep.blocks else folder.with_name(f"{folder.name}-{sweep.channels}")


def _differences(stored: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changes = []
    for name, value in now.items():
        before = stored[name]
        if before == value:
            continue
        if name == "own_code":
            changed = [what for what in before | value if before.get(what) != value.get(what)]
            changes += [f"the model or code of {what} has changed" for what in changed]
        elif name in ("methods", "weights_or_code"):
            changed = [label for label in value if before.get(label, value[label]) != value[label]]
            changes += [
                f"{label} was {before[label]} and is now {value[label]}"
                if name == "methods"
                else f"the model or code of {label} has changed"
                for label in changed
            ]
        elif name == "channel" and before.keys() == value.keys():
            changes += _differences(before, value)
        elif name == "channel" and ("file_sha256" in before) != ("file_sha256" in value):
            changes.append("one run reads a channel file and the other does not")
        else:
            changes.append(_IN_WORDS.get(name, f"{name} was {before} and is now {value}"))
    return changes
