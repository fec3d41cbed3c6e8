"""Any setting, coordinate or cost as the horizontal axis, and what a printed result shows."""

import csv
from dataclasses import replace
from pathlib import Path

import pytest
from test_plots import lines, names

import unfolded_msm as um

QPSK = um.PSK(4)


def sweep(precoders="qzf", modulation=QPSK, kind=(), **options):
    source = um.ChannelModel(antennas=16, users=3, **dict(kind))
    asked = {"channels": 4, "symbols": 10, "power_db": 3}
    return um.simulate_ber(precoders, modulation, source, **asked | options)


def drawn(figure):
    return {name: line.get_xydata().tolist() for name, line in lines(figure).items()}


def test_runs_join_along_a_coordinate_of_ones_own(tmp_path, no_plots):
    runs = {pilots: sweep(at={"pilots": pilots}, seed=pilots) for pilots in (8, 2, 4)}
    runs[8].save(tmp_path)
    joined = um.BERResult.join([um.BERResult.load(tmp_path), um.BERResult.join([runs[2], runs[4]])])
    figure = joined.plot(against="pilots", measure="ser")
    assert drawn(figure) == {"qzf, 3 dB": [[at, runs[at].points[0].ser] for at in (2, 4, 8)]}
    assert figure.axes[0].get_xlabel() == "pilots"
    assert [row["at_pilots"] for row in joined.records()] == [8, 2, 4]


def test_a_codes_rate_goes_on_the_horizontal_axis():
    run = sweep()
    coded = [replace(run, settings=run.settings | {"ldpc": {"k": k, "n": 800}}) for k in (200, 600)]
    figure = um.BERResult.join(coded).plot(against="ldpc")
    assert drawn(figure) == {"qzf, 3 dB": [[rate, run.points[0].ber] for rate in (0.25, 0.75)]}


def test_what_changes_along_with_a_coordinate_does_not_split_its_curve():
    runs = [sweep(at={"pilots": n}, csi_error_std=1 / n, power_db=n) for n in (2, 4)]
    with pytest.warns(match="also change in: power_db, csi_error_std"):
        figure = um.BERResult.join(runs).plot(against="pilots")
    assert drawn(figure) == {"qzf": [[2, runs[0].points[0].ber], [4, runs[1].points[0].ber]]}


def test_joining_neither_drops_a_time_nor_splices_two_precoders():
    table = um.BERResult.join([sweep("unfolded", backend=b) for b in ("auto", "torch")]).latex()
    assert "{unfolded} &" in table and "{unfolded, in torch} &" in table
    first, other = sweep({"mine": "c2po@3"}), sweep({"mine": "c2po@9"}, power_db=6)
    with pytest.raises(um.InputError, match="mine would join c2po@3 and c2po@9"):
        um.BERResult.join([first, other]).plot()
    runs = [first, sweep({"mine": "c2po@9"}, kind={"correlation": 0.5})]
    assert list(drawn(um.BERResult.join(runs).plot(against="correlation"))) == ["mine, 3 dB"]


def test_a_run_that_recorded_no_methods_joins_a_newer_one():
    older, newer = sweep(), sweep(power_db=6)
    del older.settings["methods"]
    points = [[3, older.points[0].ber], [6, newer.points[0].ber]]
    assert drawn(um.BERResult.join([older, newer]).plot()) == {"qzf": points}


@pytest.mark.parametrize("name", ["time", "multiplications", "batches", "compiled"])
def test_a_users_metric_may_be_called_like_what_we_added(name):
    result = sweep("unfolded", metrics={name: lambda block: 0.0125 + 0 * block.x.real})
    assert f"{name}\ndB" in repr(result) and "0.0125 (0.0125 to 0.0125)" in repr(result)
    assert result.records()[0][name] == pytest.approx(0.0125)
    figure = result.plot(measure=name)
    assert (figure.axes[0].get_ylabel(), list(drawn(figure))) == (name, ["unfolded"])


def test_runs_join_along_a_setting_and_others_keep_them_apart():
    runs = [sweep(kind={"correlation": c}) for c in (0, 0.5)]
    runs += [sweep(kind={"correlation": 0.5}, modulation=um.PSK(8))]
    a, b, c = (run.points[0].ber for run in runs)
    assert drawn(um.BERResult.join(runs).plot(against="correlation")) == {
        "qzf, QPSK, 3 dB": [[0, a], [0.5, b]],
        "qzf, 8PSK, 3 dB": [[0.5, c]],
    }
    with pytest.raises(um.InputError, match="two curves give"):
        um.BERResult.join([runs[0], sweep(seed=1)]).plot(against="correlation")
    with pytest.raises(um.InputError, match=r"`against` must be one of .*rician_k"):
        runs[0].plot(against="pilots")


def test_ber_against_dac_bits_takes_two_commands(cli):
    small = "--antennas 16 --users 3 --channels 4 --symbols 10 --power-db 3"
    printed = cli(f"ber --modulation 16qam --precoders qzf --dac 3bit 1bit 2bit {small} --out run")
    assert "plot run --against dac" in printed
    cli("plot run --against dac --out figure")
    assert "DAC bits" in Path("figure/plot.tex").read_text()
    bers = [sweep("qzf", um.QAM(16), dac=f"{bits}bit").points[0].ber for bits in (1, 2, 3)]
    joined = um.BERResult.join(map(um.BERResult.load, Path("run").glob("16x3-*")))
    assert drawn(joined.plot(against="dac")) == {"qzf, 3 dB": [[*p] for p in enumerate(bers, 1)]}


def test_the_title_leaves_the_phases_to_their_axis():
    figure = um.BERResult.join([sweep(phases=q) for q in (8, 16)]).plot(against="phases")
    assert figure.axes[0].get_title() == "QPSK, 16 antennas, 3 users, i.i.d. Rayleigh"
    assert list(drawn(figure)) == ["qzf, 3 dB"]


def test_tagged_models_are_one_line_only_within_an_architecture():
    models = {f"a [{k}]": um.UnfoldedMSM(QPSK, k) for k in (2, 3)}
    models |= {"b [2]": um.UnfoldedMSM(QPSK, 2), "b [3]": um.LearnedC2PO(QPSK, 3)}
    figure = sweep(models).plot(against="iterations")
    assert list(drawn(figure)) == ["a, 3 dB", "b [2], 3 dB", "b [3], 3 dB"]


def test_dacs_that_are_no_bits_stand_as_words():
    joined = um.BERResult.join([sweep(dac=dac) for dac in ("1bit", "8phase")])
    ticks = joined.plot(against="dac").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["1bit", "8phase"]


def test_one_precoder_at_several_counts_is_one_line():
    result = sweep(["c2po@3", "c2po", "squid@5", "squid@5+flip"], metrics=["multiplications"])
    bers = [point.ber for point in result.points]
    costs = [point.metrics["multiplications"].value for point in result.points]
    assert drawn(result.plot(against="iterations"))["c2po, 3 dB"] == [[3, bers[0]], [24, bers[1]]]
    figure = result.plot(against="multiplications")
    assert drawn(figure) == {
        "c2po, 3 dB": [[costs[0], bers[0]], [costs[1], bers[1]]],
        "squid@5, 3 dB": [[costs[2], bers[2]]],
        "squid@5+flip, 3 dB": [[costs[3], bers[3]]],
    }
    assert figure.axes[0].get_xscale() == "log"
    assert len({line.get_marker() for line in lines(figure).values()}) == 3


@pytest.mark.parametrize("at", [{"users": 3}, {"a": "b"}, {"a": float("nan")}, ["a"], {"": 1}])
def test_a_bad_coordinate_is_refused(at):
    with pytest.raises(um.InputError, match="`at`"):
        sweep(at=at)


def test_times_from_a_kernel_are_marked_everywhere(cli, no_plots):
    ber = "ber --modulation qpsk --antennas 16 --users 3 --channels 4 --symbols 10 --power-db 3"
    ber += " --precoders unfolded msm+flip qzf --out"
    for backend, marks in [("auto", [True, True, False]), ("torch", [False] * 3)]:
        printed, result = cli(ber, backend, "--backend", backend), um.BERResult.load(backend)
        times = next(line for line in printed.splitlines() if "us/vector" in line).split()[1:]
        assert [time.endswith("*") for time in times] == marks
        with Path(backend, "ber.csv").open() as file:
            assert [row["compiled"] for row in csv.DictReader(file)] == list(map(str, marks))
        assert [("compiled" in name) for name in lines(result.plot(against="time"))] == marks
        assert result.latex().count("* \\\\") == sum(marks)
        assert ("compiled kernel" in result.latex()) == any(marks)
    auto, plain = (um.BERResult.load(backend).points for backend in ("auto", "torch"))
    assert [p.ber for p in auto] == pytest.approx([p.ber for p in plain], rel=0.02)


def test_print_shows_metrics_and_wraps(monkeypatch):
    metrics = {"ser": "ser", "peak": lambda block: 2.5 + 0 * block.x.real}
    result = sweep({f"curve number {k}": "qzf" for k in range(6)}, metrics=metrics)
    monkeypatch.setenv("COLUMNS", "60")
    text = str(result)
    assert max(map(len, text.splitlines())) <= 60
    assert text.count(f"{result.points[0].ser:.2e}") == text.count("2.5 (2.5 to 2.5)") == 6


def test_math_is_typeset_only_when_asked_for():
    result = sweep({r"$\alpha_1$ at 5%": "qzf"})
    for math, cell in [
        (False, r"\$\textbackslash{}alpha\_1\$ at 5\%"),
        (True, r"$\alpha_1$ at 5\%"),
    ]:
        figure = result.plot(math=math)
        assert names(figure)[0] == r"$\alpha_1$ at 5%"
        assert figure.axes[0].get_legend().get_texts()[0].get_parse_math() == math
        assert cell in result.latex(math=math)
    for label, cause in [("5$", "not closed"), (r"$\nonsense$", "cannot typeset")]:
        with pytest.raises(um.InputError, match=cause):
            sweep({label: "qzf"}).plot(math=True)
