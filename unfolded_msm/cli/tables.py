"""What ``ber`` prints of a result."""

from unfolded_msm.cli.printing import say, show_table
from unfolded_msm.evaluation.curves import Curves, Point, by_curve, estimate, table, title

_TARGET_BLER = 1e-2


def report(result: Curves, targets: list[float]) -> None:
    """The BER table with its remarks, then one for each further measure."""
    rows, first = table(result) + [_powers_for(result, "ber", t) for t in targets], result.points[0]
    show_table(f"BER: {title(result)}", rows)
    if any(not point.reliable and not point.upper_bound for point in result.points):
        say("? rests on a few rare vectors or channels, and cannot be trusted.")
    if any(point.upper_bound for point in result.points):
        say("< no errors were found; the figure is an upper bound.")
    if any(cell.startswith("never") for row in rows[1:] for cell in row):
        say("never: at none of the powers swept.")
    if window := result.settings["blind_window"]:
        say(f"blind: each user learns its gain from {window} symbols at a time.")
    if first.receiver == "genie":
        say(
            "genie: all users share a gain for each vector. No receiver has it, and it is no bound."
        )
    for warning in result.settings["warnings"]:
        say(warning)
    if result.settings["precision"] is not None:
        reached = sum(point.stopped == "precision" for point in result.points)
        say(f"{reached} of {len(result.points)} points reached the precision.")

    if first.gmi is not None:
        rates = table(result, lambda p: "{:.3f} ({:.3f} to {:.3f})".format(*estimate(p, "gmi")))
        show_table("Achievable rate, in bits per user and symbol", rates)
    if code := result.settings["ldpc"]:
        coded = table(result, lambda p: f"{estimate(p, 'bler')} ({estimate(p, 'coded_ber')})")
        heading = f"Block error rate (and coded BER), 5G LDPC with {code['k']} bits in {code['n']}"
        show_table(heading, [*coded, _powers_for(result, "bler", _TARGET_BLER)])
        if any(point.block_errors == 0 for point in result.points):
            say(
                "< no codeword failed. A channel's codewords fail together, so the bound is 3 over "
                "the number of `channels`; raise that to lower it."
            )
    if first.evm is not None:
        heading = "EVM; guard band over used band in dB, at the antennas / at the users"
        show_table(heading, table(result, _wideband))
        for (name, _), (point, *_) in by_curve(result).items():
            if point.duality_gap is not None:
                say(f"{name} stopped at a mean relative duality gap of {point.duality_gap:.1e}.")


def _powers_for(result: Curves, measure: str, target: float) -> list[str]:
    crossings = (
        result.power_for(name, target, std, measure=measure) for name, std in by_curve(result)
    )
    return [f"for {target:g}", *map(str, crossings)]


def _wideband(point: Point) -> str:
    levels = (
        "n/a" if db is None else f"{db:.1f}"
        for db in (point.guard_antennas_db, point.guard_users_db)
    )
    return f"{point.evm:.1%}; {' / '.join(levels)}"
