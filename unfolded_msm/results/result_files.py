"""A result as ``ber.json`` and as the rows of ``ber.csv``."""

import math
import re
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from unfolded_msm.compat.old_results import upgraded_result
from unfolded_msm.errors import InputError
from unfolded_msm.io import files
from unfolded_msm.results.captions import counted, title
from unfolded_msm.results.curves import COLUMNS, Curves, Point, Spectrum, columns
from unfolded_msm.results.statistics import Estimate

FORMAT_VERSION = 4


def read_result(path: files.PathLike) -> Curves:
    """Read ``ber.json``, given the file or its folder."""
    file = files.as_path(path)
    file = file / "ber.json" if file.is_dir() else file
    stored = files.read_json(file, "result", FORMAT_VERSION)
    try:
        stored = upgraded_result(stored)
        axes = stored["settings"].get("profiles", {})
        points = tuple(_point(axes, **point) for point in stored["points"])
        spectra = tuple(Spectrum(**spectrum) for spectrum in stored["spectra"])
        result = Curves(points, dict(stored["settings"]), dict(stored["versions"]), spectra)
        title(result)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} is damaged: {error}") from error
    return result


def _point(axes: dict[str, Any], metrics: Any, profiles: Any = (), **others: Any) -> Point:
    unbounded, curves = {"low": -math.inf, "high": math.inf}, {}
    for name, parts in dict(profiles).items():
        places = len(axes[name]["axis"])
        filled = {end: [value] * places for end, value in unbounded.items()} | parts
        curves[name] = Estimate(**{k: np.reshape(v, places).tolist() for k, v in filled.items()})
    found = {name: Estimate(**unbounded | parts) for name, parts in metrics.items()}
    return Point(**others, metrics=found, profiles=curves)


def as_json(curves: Curves) -> dict[str, Any]:
    """JSON has no infinity, so an end that an interval lacks is left out."""
    stored = asdict(curves)
    for point in stored["points"]:
        for found in point["metrics"], point["profiles"]:
            for name, estimate in found.items():
                found[name] = {k: v for k, v in estimate._asdict().items() if np.isfinite(v).all()}
    return {**files.format_header("result", FORMAT_VERSION), "complete": curves.complete, **stored}


def as_rows(curves: Curves, unknown: str | None = None) -> list[dict[str, Any]]:
    """Later columns follow the version, so earlier ones never move."""
    names = list(COLUMNS)
    names.insert(names.index("phases"), "format_version")
    at = {f"at_{name}": value for name, value in (curves.settings.get("at") or {}).items()}
    shared = at | dict.fromkeys(counted(curves), unknown) | {"format_version": FORMAT_VERSION}
    rows = [shared | vars(point) | columns(point.metrics) for point in curves.points]
    metrics = [*curves.metrics, *counted(curves)]
    names += [*(name + end for name in metrics for end in ("", "_low", "_high")), "compiled", *at]
    return [{name: row.get(name) for name in names} for row in rows]


def file_stem(name: str) -> str:
    """For a metric's plots."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")[:60] or "metric"


def result_files(metrics: Iterable[str]) -> list[str]:
    """All that a result with these metrics may write."""
    stems = ["ber", "gmi", "bler", "spectrum", *map(file_stem, metrics)]
    return [
        "ber.csv",
        "ber.json",
        *(f"{s}.{kind}" for s in stems for kind in ("png", "pdf", "tex")),
    ]
