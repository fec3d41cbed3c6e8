"""What ``ber`` prints of a result."""

from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.evaluation import comparisons
from unfolded_msm.evaluation.captions import TIME_NOTES, microseconds, shown_measures, tables
from unfolded_msm.evaluation.curves import Curves, by_curve, crossing, measures
from unfolded_msm.evaluation.metrics.shipped import shown_as
from unfolded_msm.link.receivers import RECEIVERS


def report(result: Curves, targets: list[float], reference: str | None) -> None:
    """The BER table with its remarks, then one for each further measure, then the comparisons."""
    ((title, rows), *others), first = tables(result), result.points[0]
    rows += [_powers_for(result, "ber", target) for target in targets]
    rows.append(["us/vector", *map(microseconds, by_curve(result).values())])
    show_table(f"BER: {title}", rows)
    for mark, note in TIME_NOTES.items():
        if any(cell.endswith(mark) for cell in rows[-1]):
            say(f"{mark} timed {note}; see `backend`.")
    if any(not point.reliable and not point.upper_bound for point in result.points):
        say("? rests on a few rare vectors or channels, and cannot be trusted.")
    if any(point.upper_bound for point in result.points):
        say("< no errors were found; the figure is an upper bound.")
    if any(cell.startswith("never") for row in rows[1:] for cell in row):
        say("never: at none of the powers swept.")
    if window := result.settings["blind_window"]:
        say(f"{first.receiver}: each user learns its gain from {window} symbols at a time.")
    if caveat := RECEIVERS[first.receiver].caveat:
        say(f"{first.receiver}: {caveat}")
    for warning in result.settings["warnings"]:
        say(warning)
    if result.settings["precision"] is not None:
        reached = sum(point.stopped == "precision" for point in result.points)
        say(f"{reached} of {len(result.points)} points reached the precision.")

    for name, (title, rows) in zip(shown_measures(result), others, strict=True):
        target = shown_as(name).target
        show_table(title, rows + ([_powers_for(result, name, target)] if target else []))
    if code := result.settings["ldpc"]:
        say(f"The code is 5G LDPC with {code['k']} bits in {code['n']}.")
    if any(point.block_errors == 0 for point in result.points):
        say(
            "< no codeword failed. A channel's codewords fail together, so the bound is 3 over "
            "the number of `channels`; raise that to lower it."
        )
    labels = dict.fromkeys(point.precoder for point in result.points if point.precoder != reference)
    if reference is not None:
        paired = [
            comparisons.Comparison(result, each, reference, "ber", targets[0]) for each in labels
        ]
        show_table(comparisons.title(paired[0]), comparisons.table(paired, targets))


def _powers_for(result: Curves, measure: str, target: float) -> list[str]:
    crossings = (
        crossing(curve, target, measure)[0] if measure in measures(curve[0]) else "n/a"
        for curve in by_curve(result).values()
    )
    return [f"for {target:g}", *map(str, crossings)]
