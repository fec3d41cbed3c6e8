"""The output folder of a sweep: saved progress, and the rule for continuing from it."""

import json
from pathlib import Path
from typing import Any

from unfolded_msm import files
from unfolded_msm.errors import InputError
from unfolded_msm.evaluation.result import FILE_NAMES
from unfolded_msm.evaluation.sweep import Sweep
from unfolded_msm.evaluation.tally import Tally

FORMAT_VERSION = 1
_NAME = "progress.json"


class Store:
    """Keeps a sweep's tally in ``progress.json`` of a locked folder.

    Attributes:
        warning: Set by :meth:`restore` if the run was begun by other source code. That is no
            reason to refuse it, since a later release must be able to resume.
    """

    def __init__(self, folder: Path, sweep: Sweep) -> None:
        self.folder, self._sweep = folder, sweep
        self._file, self._identity = folder / _NAME, sweep.identity()
        self._source = _SOURCE
        self.warning: str | None = None

    def restore(self) -> Tally:
        """The saved tally, or an empty one. Refuses a folder that belongs to another run."""
        if not self._file.exists():
            if any((self.folder / name).exists() for name in FILE_NAMES):
                raise InputError(f"{self.folder} already holds other results; choose another --out")
            return Tally.empty(self._sweep.job.shape)
        stored = files.read_json(self._file, "progress", FORMAT_VERSION)
        try:
            self._source = str(stored["source_sha256"])
            changes = _differences(stored["identity"], self._identity)
            tally = None if changes else Tally.from_json(stored["tally"], self._sweep.job.shape)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{self._file} is damaged: {error}") from error
        if tally is None:
            raise InputError(
                f"{self.folder} holds a different run ({'; '.join(changes)}); choose another --out"
            )
        if tally.blocks > self._sweep.blocks:
            done = -(-tally.blocks // self._sweep.job.blocks_per_channel)
            raise InputError(
                f"{self.folder} already holds {done} channels; ask for at least that many, "
                "or choose another --out"
            )
        if self._source != _SOURCE:
            self.warning = (
                f"Warning: unfolded_msm has been edited or upgraded since the run in {self.folder} "
                "began. Its finished blocks are kept; to simulate them anew, choose another --out."
            )
        return tally

    def save(self, tally: Tally) -> None:
        header = files.format_header("progress", FORMAT_VERSION)
        document = {
            **header,
            "source_sha256": self._source,
            "identity": self._identity,
            "tally": tally.to_json(),
        }
        files.write_atomically(self._file, json.dumps(document, allow_nan=False))


def default_folder(sweep: Sweep) -> Path:
    """Named after the settings and the source code, so that only the same run is resumed."""
    digest = files.sha256(json.dumps([sweep.identity(), _SOURCE]).encode())
    folder = Path("results") / f"{sweep.job.psk.name}-{digest[:8]}"
    try:
        done = files.read_json(folder / _NAME, "progress", FORMAT_VERSION)["tally"]["blocks"]
    except (InputError, KeyError, TypeError):
        return folder
    return folder if done <= sweep.blocks else folder.with_name(f"{folder.name}-{sweep.channels}")


def _source_digest() -> str:
    """Of the package's code that decides a sweep's figures."""
    package = Path(files.__file__).parent
    folders = ("link", "kernels", "lp", "unfolded", "precoders", "evaluation")
    sources = (path for folder in folders for path in sorted((package / folder).glob("*.py")))
    return files.sha256(b"".join(path.read_bytes() for path in sources))


_SOURCE = _source_digest()  # of the code as imported, whatever is edited later


def _differences(stored: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changes = []
    for name, value in now.items():
        before = stored[name]
        if before == value:
            continue
        if name == "weights_or_code":
            changed = [label for label in value if before.get(label, value[label]) != value[label]]
            changes += [f"the model or code of {label} has changed" for label in changed]
        elif name == "channel" and before.keys() == value.keys():
            changes += _differences(before, value)
        elif name == "channel":
            changes.append("one run reads a channel file and the other does not")
        elif name == "file_sha256":
            changes.append("the channel file has changed")
        else:
            changes.append(f"{name} was {before} and is now {value}")
    return changes
