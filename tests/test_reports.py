import json
import re
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT

import unfolded_msm as um
from unfolded_msm.plotting import plots
from unfolded_msm.reports import integers, paper, peers, speed
from unfolded_msm.reports.published import CURVES
from unfolded_msm.reports.sections import Sweeper


@pytest.mark.slow
def test_the_quick_paper_run_matches_the_published_curves(cli):
    assert "FAIL" not in cli("paper --quick --out paper")
    assert len(list(Path("paper").glob("figure-*.pdf"))) == 4
    losses = [line.split(",") for line in Path("paper/losses.csv").read_text().splitlines()[1:]]
    assert all(abs(float(row[2]) - float(row[3])) < 0.3 for row in losses)


def test_the_paper_check_can_fail_and_excuses_only_a_lower_msm_floor():
    def verdicts(precoder, factor):
        key = ("16psk", precoder, 0.0)
        return [row.verdict for row in paper.judge(key, [factor * ber for ber in CURVES[key]])]

    assert set(verdicts("msm", 1.07)) == {"ok"}
    assert set(verdicts("msm", 1.09)) == set(verdicts("linf", 0.9)) == {"FAIL"}
    assert verdicts("msm", 0.9) == ["FAIL"] * 8 + ["lower in floor"] * 5


def test_the_admm_benchmark_gives_our_microseconds_and_their_ratio_to_the_rivals(monkeypatch):
    def take_turns(names, rounds, seed):
        return [np.full(rounds, {"unfolded-admm": 6e-6, "unfolded-snr": 4e-6}[n]) for n in names]

    monkeypatch.setattr(speed, "take_turns", take_turns)
    for contender in ("precoder", "torch_form"):
        monkeypatch.setattr(speed.timing, contender, lambda name, **_: name)
    rows = [[row["microseconds"]["median"], row["over"]["median"]] for row in speed.with_admm(2, 0)]
    assert rows == [pytest.approx([6, 1.5])] * 10


@pytest.mark.slow
def test_the_benchmark_times_every_peer_and_draws():
    rows = speed.against_linprog(rounds=1, seed=0)
    assert {"linprog", "highspy", "msm", "unfolded+flip", "torch.mm floor"} <= {
        r["name"] for r in rows
    }
    figure = speed.figure({"against_linprog": rows, "hardware": "any"})
    assert len(figure.axes[0].patches) == len(rows)
    names = {row["name"] for row in speed.in_integers(rounds=1, seed=0)}
    assert {"unfolded-int8", "integer products", "exported C"} <= names


@pytest.mark.slow
def test_the_quick_study_writes_its_pages(cli):
    cli("study --quick --out study --page pages")
    for name in ("study.md", "peers.md"):
        page = Path("pages", name).read_text()
        assert re.findall(r"(?m)^#.*", page) == re.findall(
            r"(?m)^#.*", (ROOT / "docs" / name).read_text()
        )
        assert all(Path("pages", path).exists() for path in re.findall(r"\((figures/.*?)\)", page))


@pytest.mark.slow
@pytest.mark.parametrize("phases", [4, 8])
def test_rivals_match_the_public_simulators_or_beat_them(tmp_path, phases):
    sweep = Sweeper(tmp_path, False, 2, lambda name: nullcontext())
    flat, wideband = peers.flat(sweep, phases), peers.wideband(sweep, phases, "blind", channels=4)
    for curves, result in [(peers.FLAT, flat), (peers.WITH_OFDM, wideband)]:
        for curve in (curve for curve in curves if curve.phases == phases):
            ours = result.curve(curve.precoder)
            assert all(p.ber < 1.15 * ber for p, ber in zip(ours, curve.ber, strict=False))
            assert all(p.gmi > gmi - 0.05 for p, gmi in zip(ours, curve.gmi, strict=False))
    pairs = zip(wideband.curve("unfolded-snr")[1:], wideband.curve("squid")[1:], strict=True)
    assert all(ours.bit_errors <= squid.bit_errors for ours, squid in pairs)


def test_the_integer_section_gives_the_share_of_links_within_the_tie():
    ratios = np.array([[1.0, 1.3], [1.05, 1.0], [2.5, 1.2], [0.9, 1.11]])
    worst = {("qpsk", "unfolded"): 1.0123, ("qpsk", "unfolded-snr"): 1.2}
    page = integers.section(integers.Integers([], worst, {1: ratios}))
    assert "| The tournament's | 75.0%; at worst 2.50 | 25.0%; at worst 1.30 |" in page
    assert "| `unfolded-int8` | 1.012 |" in page and "On 4 flat links" in page


def curves(bers):
    """Stands in for a result."""
    return SimpleNamespace(curve=lambda name: [SimpleNamespace(ber=ber) for ber in bers(name)])


@pytest.mark.parametrize(("first", "worst"), [(1.1, 2.0), (3.0, 3.0)])
def test_the_integers_worst_ratio_counts_down_to_the_lowest_ber_only(first, worst):
    """The floats cross 1e-4 half way between two powers, at which the ratios are 1 and 4."""
    floats, ratios = np.array([1e-1, 1e-3, 1e-5, 1e-7]), np.array([first, 1, 4, 100])
    result = curves(lambda name: floats * ratios ** name.endswith("int8"))
    assert integers._worst(lambda *_, **__: result, "unfolded", "qpsk") == pytest.approx(worst)


def test_each_word_length_is_varied_alone_and_set_against_the_floats():
    def sweep(folder, precoders, *_, **__):
        def bers(name):
            bits = getattr(precoders[name], "tables_of", None)
            return [2.0 if bits is None else 2.0 * sum(vars(bits.bits).values())]

        return curves(bers)

    usual, found = vars(um.WordLengths()), integers._by_bits(sweep, "unfolded", "qpsk", 0)
    for word, counts in integers.BITS.items():
        moved = 1 + (word == "fraction")  # the field keeps its whole bits
        assert found[word] == [sum(usual.values()) + moved * (n - usual[word]) for n in counts]


def test_the_quick_benchmark_stores_what_it_measured_and_replaces_it_only_if_asked(
    cli, monkeypatch
):
    monkeypatch.setattr(speed, "against_linprog", lambda rounds, seed: [rounds, seed])
    monkeypatch.setattr(speed, "in_integers", lambda rounds, seed: [seed, rounds])
    monkeypatch.setattr(speed, "figure", lambda report: plots.new_figure(1, 1))
    monkeypatch.setattr("unfolded_msm.cli.speed_command._show_speedups", lambda *_: None)
    cli("speed --quick --seed 3 --out out")
    assert "--overwrite" in cli("speed --quick --out out", status=2)
    stored = json.loads(Path("out/speed.json").read_text())
    assert (stored["against_linprog"], stored["integers"]) == ([7, 3], [3, 7])
    assert Path("out/speed.pdf").read_bytes().startswith(b"%PDF")
