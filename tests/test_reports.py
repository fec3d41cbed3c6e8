import re
from contextlib import nullcontext
from pathlib import Path

import pytest
from conftest import ROOT

from unfolded_msm.reports import paper, peers, speed
from unfolded_msm.reports.published import CURVES
from unfolded_msm.reports.sweeper import Sweeper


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
