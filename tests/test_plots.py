"""Plots and tables for papers: their names, looks, groups and sizes."""

import csv
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from conftest import python

import unfolded_msm as um
from unfolded_msm.plotting.looks import _LOOKS
from unfolded_msm.precoders.table import PRECODERS

QPSK, SMALL = um.PSK(4), um.ChannelModel(antennas=16, users=3)
AWKWARD = ["[a] 100% & $x_1^2$", "*b--c, d=e ?`", "a name that is far too long for one line " * 2]


def sweep(precoders, **options):
    size = {"channels": 8, "symbols": 20, "power_db": [-3, 0, 3]}
    return um.simulate_ber(precoders, QPSK, SMALL, **size | options)


def legend(figure):
    return figure.legends[0] if figure.legends else figure.axes[0].get_legend()


def names(figure):
    return [text.get_text() for text in legend(figure).get_texts()]


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines if line.get_label()[0] != "_"}


def bers(result, label):
    return [point.ber for point in result.curve(label)]


def noisy_zf(scale):
    return lambda h, s, power: um.quantize(s @ (h + scale * h.roll(1, -1)).pinverse().mT)


@pytest.fixture(scope="module")
def seeds():
    mine = {f"mine [seed {k}]": noisy_zf(0.2 * k) for k in range(3)}
    peak = {"peak": lambda block: um.margins(block.y, block.s, block.modulation).amax(-1)}
    return sweep({"zf": "zf", **mine}, metrics=peak)


def test_a_curve_has_one_name_in_the_table_the_legends_and_the_latex(tmp_path):
    result = sweep(["qzf", "wf", "unfolded"], model="qpsk-c2po", csi_error_std=[0, 0.2])
    plain = ["qzf", "wf, ideal DACs", "unfolded, model learned-c2po"]
    expected = [*plain, *(f"{name}, CSI error 0.2" for name in plain)]
    assert re.split(r"\s\s+", repr(result).splitlines()[1])[1:] == expected
    assert names(result.plot(out=tmp_path / "p"))[:6] == expected
    assert re.findall(r"legendentry\{(.*)\}", (tmp_path / "p.tex").read_text())[:6] == expected
    assert re.findall(r"(?m)^\{(.*?)\} &", result.latex()) == expected


@pytest.mark.parametrize(
    "labels",
    [
        [f"run {k}" for k in range(9)],
        [f"mine [{k}]" for k in range(9)],
        [f"unfolded [layer {k}]" for k in range(20)],
        [*PRECODERS, "msm+flip", "msm+descent", "msm+search", "msm+search64", "mine"],
    ],
)
def test_any_two_curves_differ_in_grey(seeds, labels):
    points = [replace(p, precoder=label) for label in labels for p in seeds.curve("mine [seed 0]")]
    drawn = lines(replace(seeds, points=tuple(points)).plot(style="ieee")).values()
    looks = [(line.get_marker(), str(line._unscaled_dash_pattern)) for line in drawn]
    assert len(set(looks)) == len(labels)
    if labels[0] == "run 0":
        assert len({line.get_color() for line in drawn}) == 9


def test_the_main_curves_differ_in_colour_for_the_colour_blind():
    """By the model of Viénot, Brettel and Mollon (1999), in linear RGB."""
    colours = [_LOOKS[name].colour for name in ("msm", "unfolded", "unfolded-snr", "qwf")]
    linear = (np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255) ** 2.2
    protanope = [[0.1124, 0.8876, 0], [0.1124, 0.8876, 0], [0.004, -0.004, 1]]
    deuteranope = [[0.2928, 0.7072, 0], [0.2928, 0.7072, 0], [-0.0223, 0.0223, 1]]
    for eye in (protanope, deuteranope):
        seen = (linear @ np.transpose(eye)).clip(0) ** (1 / 2.2)
        assert min(np.linalg.norm(a - b) for a, b in combinations(seen, 2)) > 0.25


def test_only_precoders_that_skip_the_dacs_are_marked_ideal():
    ideal = {"a": "zf", "b": "wf", "c": "ci", "d": "msm-unrounded"}
    result = sweep(ideal | {"e": "zf+descent", "f": "qwf", "zf": noisy_zf(0)}, power_db=0)
    assert names(result.plot())[:7] == [
        *(f"{label}, ideal DACs" for label in ideal),
        "e",
        "f",
        "zf",
    ]


def test_a_relabelled_precoder_keeps_its_look():
    usual, renamed = (lines(sweep({label: "qzf"}).plot())[label] for label in ("qzf", "Rounded"))
    assert (usual.get_color(), usual.get_marker()) == (renamed.get_color(), renamed.get_marker())


@pytest.mark.parametrize("groups", [{"all": "mine *"}, {"all": ["*0]", "*1]", "*2]"]}, "all=mine*"])
def test_a_group_is_its_mean_with_a_band_from_its_best_to_its_worst(seeds, groups):
    members = np.array([bers(seeds, f"mine [seed {k}]") for k in range(3)])
    figure = seeds.plot(groups=groups)
    assert names(figure)[:2] == ["zf, ideal DACs", "all, mean of 3"]
    assert lines(figure)["all, mean of 3"].get_ydata() == pytest.approx(members.mean(0))
    band = figure.axes[0].collections[2].get_paths()[0].vertices[:, 1]
    assert np.unique(band) == pytest.approx(np.unique([members.min(0), members.max(0)]))


def test_a_member_without_errors_counts_as_zero_and_makes_the_mean_doubtful():
    def own_zf(h, s, power):
        x = s @ h.pinverse().mT
        return x / x.abs().square().mean(-1, keepdim=True).sqrt()

    result = sweep({"a": own_zf, "b": noisy_zf(1), "c": own_zf}, noise="count", power_db=40)
    assert [point.upper_bound for point in result.points] == [True, False, True]
    mean = f"{result.points[1].ber / 2:.1e}".partition("e")[0]
    assert re.search(rf"mean of 2\}} & \${mean}\S*\$\? &", result.latex(groups={"g": ["a", "b"]}))
    assert "mean of 2} & ${<}6.2{\\cdot}10^{-3}$ &" in result.latex(groups={"g": ["a", "c"]})


def test_a_group_never_averages_other_links_or_errors(cli):
    for name, flags in [("a", "--seed 1"), ("b", "--seed 2"), ("c", "--correlation 0.5")]:
        cli(
            "ber --precoders qzf --antennas 8 --users 2 --channels 5 --symbols 9 --out", name, flags
        )
    cli("plot a b c --groups all=qzf --table --power-db 0 --out plot")
    rows = re.findall(r"(?m)^\{(.*?)\} & \$(.*?)\{", Path("plot/table.tex").read_text())
    mean = np.mean([um.BERResult.load(name).points[0].ber for name in "ab"])
    assert rows[0] == ("all, i.i.d. Rayleigh, mean of 2", f"{mean:.1e}"[:3])
    assert [name for name, _ in rows[1:]] == ["all, correlation 0.5"]


def test_a_group_refuses_runs_that_only_look_alike(cli):
    for seed in (0, 1):
        source = SMALL.draw(5, seed)
        um.simulate_ber("qzf", QPSK, source, symbols=5, power_db=0).save(f"site{seed}")
    assert "channel differs" in cli("plot site0 site1 --groups all=qzf", status=2)
    assert "same run twice" in cli("plot site0 site0 --groups all=qzf", status=2)


def test_a_groups_range_is_shown_even_where_its_points_are_doubtful(seeds):
    doubtful = replace(seeds, points=tuple(replace(p, reliable=False) for p in seeds.points))
    members = np.array([bers(seeds, f"mine [seed {k}]") for k in range(3)])
    band = doubtful.plot(groups="all=mine*").axes[0].collections[2].get_paths()[0].vertices
    assert band[:, 1].min() == pytest.approx(members.min())
    table = doubtful.latex(groups="all=mine*", power_db=3)
    for word, ber in [("lowest", members[:, 2].min()), ("highest", members[:, 2].max())]:
        assert f"{word} & ${f'{ber:.1e}'[:3]}" in table


def test_spectra_differ_in_grey_and_are_dashed_at_the_users():
    result = sweep(
        ["zf", "qzf", "qzf+descent"], ofdm=um.OFDM(8, 4), symbols=1, channels=2, power_db=0
    )
    drawn = lines(result.plot(measure="spectrum", style="ieee"))
    assert len({(line.get_marker(), line.get_linestyle()) for line in drawn.values()}) == 6
    assert all((line.get_linestyle() == "-") == ("antennas" in n) for n, line in drawn.items())
    assert f"${100 * result.points[1].evm:.1f}\\%$" in result.latex(measure="evm")


def test_other_architectures_are_not_joined_by_their_depth():
    networks = {"net [a]": um.UnfoldedMSM(QPSK, 2), "net [b]": um.LearnedC2PO(QPSK, 3)}
    drawn = lines(sweep(networks, power_db=0).plot(against="layer"))
    assert {name: list(line.get_xdata()) for name, line in drawn.items()} == {
        "net [a], 0 dB": [2],
        "net [b], 0 dB": [3],
    }


def test_a_table_of_a_result_that_was_corrected_since_warns():
    with pytest.warns(UserWarning, match="simulate it again"):
        um.BERResult.load(Path(__file__).parent / "fixtures/v2/coded").latex(measure="gmi")


def test_separately_trained_depths_make_one_line():
    networks = {f"depth {k}": um.UnfoldedMSM(QPSK, k) for k in (5, 2)}
    result = sweep({**networks, "depth cut": um.UnfoldedMSM(QPSK, 9).first(3), "zf": "zf"})
    (line,) = lines(result.plot(against="layer", power_db=3, groups={"mine": "depth *"})).values()
    expected = [bers(result, f"depth {k}")[2] for k in (2, "cut", 5)]
    assert line.get_xydata() == pytest.approx(np.column_stack([[2, 3, 5], expected]))


def test_a_metric_can_be_the_horizontal_axis(seeds):
    figure = seeds.plot(against="peak", power_db=0, groups={"all": "mine*"})
    points = [seeds.curve(f"mine [seed {k}]")[1] for k in range(3)]
    expected = sorted((point.metrics["peak"].value, point.ber) for point in points)
    assert lines(figure)["all, 0 dB"].get_xydata() == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": {"g": "seed*"}}, "matches none of zf, mine"),
        ({"groups": {"g": "mine*", "h": "*1]"}}, "two of the `groups`"),
        ({"groups": {"zf": "mine*"}}, "already the label"),
        ({"groups": ["mine"]}, "names with patterns"),
        ({"groups": {"g": []}}, "names with patterns"),
        ({"axes": "figure.pdf"}, 'out="figure.pdf"'),
        ({"style": "nature"}, "screen, ieee"),
        ({"against": "evm"}, "layer, iterations, time, peak"),
        ({"precoders": ["msm"]}, "no run has the precoder msm"),
        ({"power_db": 1}, "they have -3, 0, 3"),
        ({"against": "layer"}, "no points"),
    ],
)
def test_a_mistake_is_named(seeds, options, cause):
    with pytest.raises(um.InputError, match=cause):
        seeds.plot(**options)


@pytest.mark.parametrize("labels", [["a"], [f"unfolded-snr [{k}]" for k in range(7)], AWKWARD])
def test_the_ieee_style_fits_a_column_and_hides_nothing(labels):
    figure = sweep(dict.fromkeys(labels, "qzf")).plot(style="ieee")
    figure.draw_without_rendering()
    (axes,), key = figure.axes, legend(figure).get_window_extent()
    assert (figure.get_figwidth(), axes.get_title(), axes.xaxis.label.get_size()) == (3.48, "", 8)
    assert 0 <= key.x0 < key.x1 <= figure.bbox.width and key.y0 >= 0
    assert not key.overlaps(axes.get_tightbbox())
    assert axes.get_window_extent().height / figure.dpi > 1.7


def test_bounds_at_one_place_stand_side_by_side():
    figure = sweep(dict.fromkeys("abc", "zf"), noise="count", power_db=[0, 30, 35, 40]).plot()
    figure.draw_without_rendering()
    tops = [line for line in figure.axes[0].lines if line.get_xdata().tolist() == [30]][1::2]
    pixels = [line.get_transform().transform(line.get_xydata())[0, 0] for line in tops]
    assert len(pixels) == 3
    assert figure.axes[0].get_xlim() == pytest.approx((-2, 42))
    assert np.diff(pixels).min() * 72 / figure.dpi > 4.5
    assert np.mean(pixels) == pytest.approx(figure.axes[0].transData.transform((30, 1))[0])


def test_the_latex_table_and_the_records_hold_the_results_values_and_times(seeds, tmp_path):
    row = seeds.latex(tmp_path / "t.tex", power_db=[-3, 3], precoders="zf").splitlines()[6]
    cells = [cell.strip(" $\\}?").replace("{\\cdot}10^{", "e") for cell in row.split("&")[1:]]
    first, _, last = seeds.curve("zf")
    expected = [first.ber, last.ber, 1e6 * first.seconds_per_vector]
    assert list(map(float, cells)) == pytest.approx(expected, rel=0.05)

    seeds.save(tmp_path)
    with (tmp_path / "ber.csv").open() as file:
        for stored, record in zip(csv.DictReader(file), seeds.records(), strict=True):
            assert list(stored) == list(record)
            for name in ("ber", "peak_high", "seconds_per_vector"):
                assert record[name] == pytest.approx(float(stored[name]), rel=1e-9)


def test_a_figure_or_table_is_replaced_only_if_asked(seeds, tmp_path):
    for write, path in [(seeds.plot, tmp_path / "a.pdf"), (seeds.latex, tmp_path / "b.tex")]:
        path.write_text("mine")
        with pytest.raises(um.InputError, match="overwrite=True"):
            write(out=path)
        assert path.read_text() == "mine"
        write(out=path, overwrite=True)
        assert path.read_bytes().startswith(b"%")


def test_outside_a_notebook_pyplot_is_left_alone():
    code = """import matplotlib.pyplot as plt, unfolded_msm as um
um.BERResult.load('tests/fixtures/v1/run').plot(); print(plt.get_fignums())"""
    inline = {
        "MPLBACKEND": "module://matplotlib_inline.backend_inline"
    }  # as a notebook's child has
    assert python("-c", code, env=inline, cwd=Path(__file__).parents[1]).stdout == "[]\n"


def test_another_image_format_is_refused_and_other_dots_stay(seeds, tmp_path):
    for name in ("fig.eps", "fig.SVG"):
        with pytest.raises(um.InputError, match="call savefig"):
            seeds.plot(out=tmp_path / name)
    seeds.plot(out=tmp_path / "fig.v2")
    assert {path.name for path in tmp_path.iterdir()} == {"fig.v2.png", "fig.v2.pdf", "fig.v2.tex"}


@pytest.mark.parametrize("style", ["screen", "ieee"])
def test_a_title_with_dollar_signs_stays_text_and_inside_the_figure(seeds, style):
    title = r"The norm of $\textbf{x}$ for each of the seeds, " * 3
    figure = seeds.plot(title=title, style=style)
    figure.draw_without_rendering()
    drawn = figure.axes[0].title
    assert drawn.get_text().split() == title.split()
    assert all(figure.bbox.contains(*corner) for corner in drawn.get_window_extent().corners())


def has_tex(*files):
    if not shutil.which("pdflatex"):
        return False
    return subprocess.run(["kpsewhich", *files], capture_output=True).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(
    not has_tex("pgfplots.sty", "IEEEtran.cls", "ptmr7t.tfm"),
    reason="needs pdflatex, pgfplots, IEEEtran and Times",
)
def test_latex_sets_plots_and_tables_inside_a_column(tmp_path):
    result = sweep(
        dict.fromkeys(AWKWARD, "zf") | {"qzf": "qzf"}, noise="count", power_db=[0, 9, 30]
    )
    every = [replace(p, precoder=name) for name in PRECODERS for p in result.curve("qzf")]
    result.plot(style="ieee", title=AWKWARD[0], out=tmp_path / "a")
    replace(result, points=tuple(every)).plot(style="ieee", out=tmp_path / "b")
    result.latex(tmp_path / "c.tex", precoders=["qzf", AWKWARD[1]], power_db=[0, 30])
    parts = [*(rf"\input{{{name}}}" for name in "abc"), r"\includegraphics{a.pdf}"]
    floats = "".join(rf"\begin{{figure}}{part}\end{{figure}}" for part in parts)
    (tmp_path / "page.tex").write_text(
        rf"\documentclass{{IEEEtran}}\usepackage{{pgfplots}}\begin{{document}}x{floats}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "page"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def test_pgfplots_draws_no_line_across_a_bound_and_no_band_across_a_doubt(tmp_path):
    result = sweep("zf", power_db=range(-6, 0), channels=30)
    points = list(result.points)
    points[2] = replace(points[2], upper_bound=True, reliable=False)
    points[4] = replace(points[4], reliable=False)
    replace(result, points=tuple(points)).plot(out=tmp_path / "p")

    def stretches(options):
        drawn = [line for line in (tmp_path / "p.tex").read_text().splitlines() if options in line]
        return [sorted({*map(int, re.findall(r"\((-\d),", line))}) for line in drawn]

    assert [run for run in stretches("line width") if run] == [[-6, -5], [-3, -2, -1]]
    assert stretches("fill opacity=0.18") == [[-6, -5]]
    assert stretches("thin, mark=-") == [[-3], [-1]]
