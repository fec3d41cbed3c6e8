import math

import numpy as np
import pytest
import torch
from conftest import draw, worst_margin
from scipy.optimize import linprog

import unfolded_msm as um
from unfolded_msm.link.link import Link
from unfolded_msm.lp.solver import solve

BOX = 1 / math.sqrt(2)
KINDS = ["iid", "twins", "near twins", "zero user", "40 dB", "tiny", "huge", "integers", "rank 1"]


def awkward_problem(kind, rng, qam=False):
    users, antennas = rng.choice([1, 2, 3, 5, 8, 16]), rng.choice([1, 2, 7, 16, 40])
    psk = um.QAM(rng.choice([16, 64, 256])) if qam else um.PSK(rng.choice([2, 4, 8, 16, 64]))
    h = rng.normal(size=(users, antennas)) + 1j * rng.normal(size=(users, antennas))
    index = rng.integers(psk.order, size=(4, users))
    index[0] = 0
    if kind == "twins":
        h[-1] = h[0]
    if kind == "near twins":
        h[-1] = h[0] + 10 ** rng.uniform(-10, -2) * h[-1]
    if kind == "zero user":
        h[0] = 0
    if kind == "40 dB":
        h[::2] *= 100
    if kind == "integers":
        h = rng.integers(-1, 2, h.shape) + 1j * rng.integers(-1, 2, h.shape)
    if kind == "rank 1":
        h = h[:, :1] * h[:1]
    return torch.tensor(h * {"tiny": 1e-7, "huge": 1e150}.get(kind, 1)), psk.points[index], psk


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kind", KINDS)
def test_margin_matches_highs_and_the_certificate_holds(kind, backend):
    rng = np.random.default_rng(KINDS.index(kind))
    for _ in range(25 if backend == "auto" else 8):
        h, s, psk = awkward_problem(kind, rng)
        ours, theirs = um.solve_msm(h, s, psk, backend=backend), um.solve_msm_reference(h, s, psk)
        scale = h.abs().max().clamp(min=1e-300)
        tolerance = 1e-6 * torch.where(theirs.margin > 1e-3 * scale, theirs.margin, 1e-2 * scale)
        assert ((ours.margin - theirs.margin).abs() <= tolerance).all()
        assert torch.view_as_real(ours.x).abs().max() <= BOX

        # Recompute both objectives from the returned vectors alone.
        assert (worst_margin(h, s, ours.x, psk) - ours.margin).abs().max() <= 1e-12 * scale
        for solution in (ours, theirs):
            assert (solution.dual >= 0).all()
            assert solution.dual.sum((-2, -1)).numpy() == pytest.approx(1)
            x = torch.zeros_like(ours.x, requires_grad=True)
            (solution.dual * um.margins(x @ h.mT, s, psk)).sum().backward()
            bound = BOX * torch.view_as_real(x.grad).abs().sum((-2, -1))
            assert ((bound - ours.margin).abs() <= tolerance).all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("qam", "phases"), [(True, 4), (True, 8), (False, 8), (False, 16)])
@pytest.mark.parametrize("kind", KINDS)
def test_qam_and_more_phases_match_highs(kind, qam, phases, backend):
    rng = np.random.default_rng(KINDS.index(kind))
    edges = torch.exp(2j * math.pi * torch.arange(phases).double() / phases)
    for _ in range(10 if backend == "auto" else 3):
        h, s, modulation = awkward_problem(kind, rng, qam)
        ours = um.solve_msm(h, s, modulation, backend=backend, phases=phases, strict=False)
        # Equalities for two users this alike magnify double precision's 1e-16 past the tolerance.
        is_ill_posed = qam and kind == "near twins" and (h[0] - h[-1]).abs().max() < 1e-7
        assert ours.converged.all() or (is_ill_posed and ours.gap.max() < 1e-5)
        theirs = um.solve_msm_reference(h, s, modulation, phases=phases, strict=False)
        scale = h.abs().max().clamp(min=1e-300)
        tolerance = 1e-6 * torch.where(theirs.margin > 1e-3 * scale, theirs.margin, 1e-2 * scale)
        assert ((ours.margin - theirs.margin).abs() <= tolerance)[
            ours.converged & theirs.converged
        ].all()
        assert kind == "near twins" or theirs.converged.all()
        assert (ours.x[..., None] * edges).real.max() <= math.cos(math.pi / phases) + 1e-12

        # At the gain that the margin stands for, x keeps that margin from every threshold.
        gain = ours.margin[:, None] / modulation.half_distance
        reached = um.margins(ours.x @ h.mT / gain, s, modulation).amin((-2, -1)) * gain[:, 0]
        assert (reached >= ours.margin - 30 * tolerance)[ours.margin > tolerance].all()


def test_qam_users_that_are_alike_to_ten_digits_still_get_their_optimum_of_zero():
    qam = um.QAM(256)
    for seed in range(40):
        h, s = draw(qam, 3, 40, 10, seed)
        h[-1], s[:, 0], s[:, -1] = h[0] + 3e-10 * h[-1], qam.points[100], qam.points[120]
        assert um.solve_msm(h, s, qam).margin.abs().max() < 1e-7


def test_many_degenerate_programs_all_converge():
    rng = np.random.default_rng(99)
    for kind in ("near twins", "twins", "integers", "rank 1") * 150:
        h, s, psk = awkward_problem(kind, rng)
        assert um.solve_msm(h, s, psk, strict=False).converged.all(), (kind, h.shape, psk)


@pytest.mark.parametrize("order", [4, 16])
def test_full_size_answer_is_the_vertex_that_highs_finds(order):
    psk = um.PSK(order)
    h, s = draw(psk, 16, 128, 8)
    reference = um.solve_msm_reference(h, s, psk)
    for backend in ("auto", "torch"):
        solution = um.solve_msm(h, s, psk, backend=backend)
        torch.testing.assert_close(solution.x, reference.x, rtol=0, atol=1e-7)
        assert (torch.view_as_real(solution.x).abs() < BOX).sum((-2, -1)).max() <= 31


def test_one_bpsk_user_has_a_closed_form():
    psk = um.PSK(2)
    h, s = draw(psk, 1, 9, 2)
    expected = BOX * torch.view_as_real(h).abs().sum()
    assert um.solve_msm(h, s, psk).margin.numpy() == pytest.approx(expected.item())


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("order", [2, 8])
def test_equal_margins_give_the_smallest_box_with_h_x_equal_to_s(order, backend):
    psk = um.PSK(order)
    h, s = draw(psk, 5, 8, 3)
    link = Link.of(psk)
    received = solve(link.blocks(h, s), link, equal_margins=True, backend=backend).x @ h.mT
    real = torch.cat([torch.cat([h.real, -h.imag], 1), torch.cat([h.imag, h.real], 1)]).numpy()
    for y, symbols in zip(received, s, strict=True):
        equations = np.column_stack([real, -np.append(symbols.real, symbols.imag)])
        bounds = [(-BOX, BOX)] * 16 + [(0, None)]
        best = linprog([0] * 16 + [-1], A_eq=equations, b_eq=np.zeros(10), bounds=bounds)
        torch.testing.assert_close(y, -best.fun * symbols)


@pytest.mark.parametrize("solver", [um.solve_msm, um.solve_msm_reference])
@pytest.mark.filterwarnings("ignore:h .* sends all")
def test_shapes_precision_and_array_type_follow_the_input(solver):
    psk = um.PSK(4)
    h, s = draw(psk, 2, 6, 3, blocks=(2, 1), dtype=torch.complex64)
    solution = solver(h, s[:, 0], psk)
    assert solution.x.shape == (2, 2, 3, 6)
    assert solution.dual.shape == (2, 2, 3, 2, 2)
    assert (solution.x.dtype, solution.gap.dtype) == (torch.complex64, torch.float32)
    one = solver(h[1, 0].numpy(), s[0, 0, 2].numpy(), psk)
    assert isinstance(one.x, np.ndarray)
    assert one.margin.shape == ()
    assert one.x == pytest.approx(solution.x[1, 0, 2].numpy())
    assert solver(h[0, 0], s[0, 0, :0], psk).x.shape == (0, 6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_failure_raises_or_is_flagged(backend):
    psk = um.PSK(16)
    h, s = draw(psk, 16, 64, 10)
    with pytest.raises(um.ConvergenceError, match="strict=False"):
        um.solve_msm(h, s, psk, max_pivots=0, backend=backend)
    early = um.MSMLayer(psk, max_pivots=1, strict=False, backend=backend)(h, s)
    exact = um.solve_msm(h, s, psk)
    assert not early.converged.all()
    assert torch.equal(early.converged, (exact.margin - early.margin) < 1e-7)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_one_bad_channel_spoils_neither_values_nor_gradients_of_its_batch(backend):
    psk = um.PSK(8)
    h, s = draw(psk, 3, 9, 4, blocks=(3,))
    clean = um.solve_msm(h, s, psk)
    h[1, 0, 0] = math.nan
    solution = um.solve_msm(h.requires_grad_(), s, psk, strict=False, backend=backend)
    assert solution.converged.all(-1).tolist() == [True, False, True]
    torch.testing.assert_close(solution.x[::2], clean.x[::2])
    (solution.margin.sum() + solution.x.real.sum()).backward()
    assert solution.x.isfinite().all()
    assert h.grad.isfinite().all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("psk", "users", "phases"),
    [
        (um.PSK(2), 3, 4),
        (um.PSK(4), 4, 4),
        (um.PSK(16), 2, 4),
        (um.QAM(16), 3, 4),
        (um.PSK(8), 3, 8),
    ],
)
def test_gradcheck(psk, users, phases, backend):
    h, s = draw(psk, users, 5, 3, blocks=(2,))
    layer = um.MSMLayer(psk, backend=backend, phases=phases)

    def outputs(h):
        solution = layer(h, s)  # one channel shared by two blocks
        return solution.margin, solution.x

    assert torch.autograd.gradcheck(outputs, h[0].requires_grad_(), fast_mode=backend == "torch")


@pytest.mark.parametrize("kind", ["twins", "zero user", "integers", "rank 1"])
def test_gradients_are_finite_at_degenerate_vertices(kind):
    rng = np.random.default_rng(1)
    for _ in range(20):
        h, s, psk = awkward_problem(kind, rng)
        solution = um.solve_msm(h.requires_grad_(), s, psk)
        (solution.margin.sum() + solution.x.imag.sum()).backward()
        assert h.grad.isfinite().all()
