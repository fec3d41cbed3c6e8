import pickle
import zipfile
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch

import unfolded_msm as um

pytestmark = pytest.mark.filterwarnings("ignore:the axes of|every entry|the mean channel")

H = um.ChannelModel(antennas=6, users=3).draw(5).numpy()
QPSK, AXES = um.PSK(4), "draws,users,antennas"


def write_hdf5(path, h):
    with h5py.File(path, "w") as file:
        file["run/Kanał"], file["location"] = h, np.ones(3)


def write_matlab(version):
    def write(path, h):
        hdf5storage.savemat(path, {"H": h, "location": np.ones(3), "note": "text"}, fmt=version)

    return write


def write_numpy(save):
    def write(path, h):
        with open(path, "wb") as file:  # noqa: PTH123
            save(file, h)

    return write


WRITERS = {
    "h.npy": write_numpy(np.save),
    "FORTRAN.NPY": write_numpy(lambda file, h: np.save(file, np.asfortranarray(h).astype(">c16"))),
    "信道.npz": write_numpy(
        lambda file, h: np.savez_compressed(file, Kanał=h, location=np.ones(3))
    ),
    "bare.pt": lambda path, h: torch.save(torch.tensor(h.copy()), path),
    "Dict.PT": lambda path, h: torch.save({"H": torch.tensor(h.conj()).conj(), "n": 3}, path),
    "v5.mat": lambda path, h: scipy.io.savemat(path, {"H": h, "location": np.ones(3)}),
    "Größe.MAT": write_numpy(lambda file, h: scipy.io.savemat(file, {"H": h}, do_compression=True)),
    "v73.mat": write_matlab("7.3"),
    "Ünï.H5": write_hdf5,
}


def ber(channels):
    result = um.simulate_ber(["msm", "wf"], QPSK, channels, power_db=6, symbols=20)
    return [point.ber for point in result.points]


@pytest.mark.parametrize("path_loss", [1, 1e-6])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_and_axis_order_gives_the_same_ber(tmp_path, name, path_loss):
    np.save(tmp_path / "plain.npy", H)
    expected = ber(um.load_channels(tmp_path / "plain.npy"))
    for order, axes in [((0, 1, 2), None), ((1, 2, 0), "users,antennas,draws")]:
        path = tmp_path / f"{order[0]}{name}"
        WRITERS[name](str(path), (H * path_loss).transpose(order))
        assert ber(um.load_channels(path, axes=axes)) == pytest.approx(expected, rel=1e-9)


def matlab_text(value):
    return f"{value.real:.15g}{value.imag:+.15g}i"


def table(cell=matlab_text, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(cell, row)) + end for row in H[0] * 1e-6)


def spaced(value):
    return f"{value.real!s} {'-' if value.imag < 0 else '+'} {abs(value.imag)!s}i"


def german(value):
    return matlab_text(value).replace("e", "E").replace(".", ",")


HEADED = "Kanäle, 3.5 GHz\n\na,b,c,d,e,f\n" + table(lambda v: f'"{matlab_text(v)}"')
INDEXED = ",0,1,2,3,4,5\n" + "".join(f"{at},{row}\n" for at, row in enumerate(table().split()))
TEXTS = {
    "matlab": table().encode(),
    "numpy": table(lambda v: f" ({v.real:.18e}{v.imag:+.18e}j)").encode(),
    "numpy, spaces": table(lambda v: f" ({v.real:.18e}+{v.imag:.18e}j)", " ").encode(),
    "spaced signs": table(spaced, "   ").encode(),
    "excel, german": table(german, ";", "\r\n").encode("utf-8-sig"),
    "excel, unicode": table(delimiter="\t", end="\t\r\n").encode("utf-16"),
    "title and header": HEADED.encode("cp1252"),
    "pandas": INDEXED.encode(),
    "numbered columns": ("1,2,3,4,5,6\n" + table()).encode(),
}


@pytest.mark.parametrize("dialect", TEXTS)
def test_csv_as_programs_write_it(tmp_path, dialect):
    (tmp_path / "H.CSV").write_bytes(TEXTS[dialect])
    h = um.load_channels(tmp_path / "H.CSV", normalize="none").draw(1)[0]
    assert h.numpy() == pytest.approx(H[0] * 1e-6, rel=1e-12, abs=0)


def test_a_table_can_stack_draws(tmp_path):
    np.save(tmp_path / "h.npy", H)
    np.savetxt(tmp_path / "h.csv", H.reshape(15, 6), delimiter=",")
    stacked = um.load_channels(tmp_path / "h.csv", axes="draws,users,antennas", users=3)
    assert torch.equal(stacked.draw(5), um.load_channels(tmp_path / "h.npy").draw(5))


def load(tmp_path, h, **options):
    np.save(tmp_path / "h.npy", h)
    return um.load_channels(tmp_path / "h.npy", **options)


def test_axes_may_repeat_draws_and_have_length_one(tmp_path):
    h = H[:4].reshape(2, 2, 3, 6).transpose(0, 3, 2, 1)[:, None]
    channels = load(tmp_path, h, axes="draws,antennas,users,draws")
    assert torch.equal(channels.draw(4), load(tmp_path, H[:4]).draw(4))
    assert "4 draws, 3 users, 6 antennas" in channels.notes[0]
    assert (len(load(tmp_path, H[:, :1])), load(tmp_path, H[0, :, :, None]).users) == (5, 3)


@pytest.mark.parametrize(
    ("shape", "axes", "read"),
    [
        ((1, 3, 1, 1, 30), "users,antennas", (1, 3, 30)),
        ((15, 1, 1, 6), "draws,users,antennas", (15, 1, 6)),
        ((15, 1, 1, 6), "users,antennas,draws", (1, 15, 6)),
        ((15, 6), "antennas,users,draws,draws", (1, 6, 15)),
        ((1, 6, 1, 15), "users,antennas,draws,draws", (15, 1, 6)),
        ((1, 6, 1, 15), "users,antennas,draws", "1 users and 6 antennas or 6 users and 15"),
        ((5, 3, 6), "users,antennas", "does not have the 2 axes"),
        ((15, 6), "draws,users,antennas", "does not have the 3 axes"),
    ],
)
def test_axes_of_length_one_are_dropped_unless_that_is_a_guess(tmp_path, shape, axes, read):
    if isinstance(read, str):
        with pytest.raises(um.InputError, match=read):
            load(tmp_path, H.reshape(shape), axes=axes)
    else:
        channels = load(tmp_path, H.reshape(shape), axes=axes)
        assert (len(channels), channels.users, channels.antennas) == read


def test_normalisation(tmp_path):
    h = H * np.array([1e-6, 1e-7, 1e-8])[:, None]
    gains = {n: load(tmp_path, h, normalize=n).draw(5).abs().square() for n in ("matrix", "user")}
    assert gains["matrix"].mean((1, 2)).numpy() == pytest.approx(1)
    assert gains["matrix"][:, 2].max() < 0.01
    assert gains["user"].mean(2).numpy() == pytest.approx(1)
    assert "Shift the powers by +12" in load(tmp_path, h, normalize="none").notes[-1]


def test_groups_are_disjoint_and_leave_out_silent_and_repeated_users(tmp_path):
    pool = np.concatenate([H.reshape(15, 6), np.zeros((2, 6)), H[0]])
    channels = load(tmp_path, pool, axes="users,antennas", users=2, normalize="none")
    served = channels.draw(len(channels)).flatten(0, 1).numpy()
    assert len(served) == len(np.unique(served, axis=0)) == 14
    assert served.any(axis=1).all()
    assert "All-zero users: 2" in channels.notes[1]
    assert "repeats: 3 users" in channels.notes[2]


@pytest.mark.parametrize(("shape", "users"), [((15, 6), 2), ((5, 3, 6), 3), ((5, 3, 6), 2)])
def test_training_never_sees_what_is_kept_back(tmp_path, shape, users):
    options = {
        "axes": ["draws", "users", "antennas"][-len(shape) :],
        "users": users,
        "normalize": "none",
    }
    training, held = (
        load(tmp_path, H.reshape(shape), split=s, **options) for s in ("training", "validation")
    )
    rng = np.random.default_rng(0)
    seen = {
        entry for _ in range(100) for entry in training.sample(rng, 1, None)[0].h[:, 0].tolist()
    }
    assert len(seen) == 12
    assert not seen & set(held.draw(len(held))[..., 0].flatten().tolist())


@pytest.mark.parametrize("shape", [(1, 40, 6), (4, 20, 6), (3, 20, 32), (30, 20, 6)])
def test_what_is_kept_back_does_not_depend_on_the_group_size(tmp_path, shape):
    h = um.ChannelModel(antennas=shape[2], users=shape[1]).draw(shape[0]).numpy()

    def served(split, users):
        part = load(tmp_path, h, axes=AXES, users=users, split=split, normalize="none")
        return set(part.draw(len(part))[..., 0].flatten().tolist())

    trained_on = set().union(*(served("training", users) for users in (1, 2, 4, 10)))
    assert not any(trained_on & served("validation", users) for users in (1, 2, 4))


def test_repeats_never_count_as_channels(cli):
    np.save("h.npy", np.concatenate([H, H]))
    printed = cli("ber --channel-file h.npy --precoders zf --symbols 5 --out run")
    assert "channels in the file: 5, fewer than the 100" in printed
    assert {(p.channels, p.stopped) for p in um.BERResult.load("run").points} == {
        (5, "file exhausted")
    }


def cut(name):
    def write(path):
        WRITERS[name](path, np.tile(H, (40, 1, 1)) * np.arange(200)[:, None, None])
        Path(path).write_bytes(Path(path).read_bytes()[:-3000])

    return write


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("H.npy", "w") as member:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 16, 128)}
        np.lib.format.write_array_header_1_0(member, header)


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", (10**6, 16, 128), complex, chunks=True)


def text(content):
    return lambda path: Path(path).write_text(content)


CELL = np.array([H[0], H[0, :2]], dtype=object)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("h.npy", lambda path: None, "does not exist"),
        ("h.xlsx", text("x"), "unknown suffix"),
        ("h.npy", text(""), "is empty"),
        (
            "h.npy",
            lambda path: np.save(path, np.where(H[1, 2, 3] == H, np.nan, H)),
            "NaN or infinity, first at index [1, 2, 3]",
        ),
        ("h.npy", lambda path: np.save(path, CELL), "pickled objects"),
        ("h.pt", lambda path: Path(path).write_bytes(pickle.dumps(H)), "pickled objects"),
        ("h.npy", lambda path: np.save(path, H.real), "no complex array"),
        ("h.npy", lambda path: np.save(path, H * 0), "not all zero"),
        ("h.npy", lambda path: np.save(path, H[0].T), "--channel-axes antennas,users"),
        (
            "h.npy",
            lambda path: np.save(path, H.transpose(1, 2, 0)),
            "--channel-axes users,antennas,draws",
        ),
        ("h.npy", lambda path: np.save(path, np.stack([H, H])), "name the axes"),
        ("h.npz", lambda path: np.savez(path, a=H, b=H), "a (complex, 5 x 3 x 6), b (complex"),
        ("h.mat", lambda path: scipy.io.savemat(path, {"H": CELL}), "H{2} (complex, 2 x 6)"),
        ("h.mat", lambda path: hdf5storage.savemat(path, {"H": CELL}), "H{2} (complex, 2 x 6)"),
        ("h.npz", huge_npz, "past the limit"),
        ("h.h5", huge_hdf5, "past the limit"),
        ("h.csv", text("1+2i,3+4i\n5+6i\n"), "line 2: 1 values"),
        ("h.csv", text("1+2i,,3i\n5+6i,1,2\n"), "line 1, value 2"),
        ("h.csv", text("#DIV/0!,3i\n5+6i,1\n"), "line 1, value 1"),
        ("h.csv", text("(1E 01 2J),3 4i\n5+6i,1\n"), "line 1, value 1"),
        ("h.csv", text("10,20,30\n1+2i,3i,4i\n"), "looks like column numbers"),
        ("h.csv", text("1+2i,(0.5)\n3i,4i\n"), "negative number"),
        ("h.csv", text("1+2i,NaN\n"), "NaN"),
        *((name, cut(name), "truncated") for name in WRITERS),
    ],
)
def test_a_bad_file_gets_one_line(cli, name, write, cause):
    write(name)
    assert cause in cli("ber --channel-file", Path(name), status=2)


def test_parts_stored_apart_are_joined_and_one_alone_is_doubted(tmp_path):
    path = tmp_path / "h.mat"
    scipy.io.savemat(path, {"Hr": H.real, "Hi": H.imag, "other": np.ones(3)})
    with pytest.raises(um.InputError, match="REAL,IMAGINARY"):
        um.load_channels(path)
    with pytest.raises(um.InputError, match="one shape"):
        um.load_channels(path, key="Hr,other")
    joined = um.load_channels(path, key="Hr,Hi", axes=AXES)
    assert torch.equal(joined.draw(5), um.load_channels(H).draw(5))
    assert len(joined.notes) == 1
    assert "every entry is real" in um.load_channels(path, key="Hr", axes=AXES).notes[1]


def test_an_array_in_memory_is_copied_and_checked():
    h = torch.tensor(H)
    channels = um.load_channels(h, normalize="none")
    h[0, 0, 0] = torch.nan
    assert channels.draw(5).sum() == pytest.approx(H.sum())
    with pytest.raises(um.InputError, match="NaN"):
        um.load_channels(h)


def test_likely_wrong_axes_come_with_the_right_flag(tmp_path):
    many = um.ChannelModel(antennas=6, users=3).draw(9).numpy()
    scipy.io.savemat(tmp_path / "h.mat", {"H": many.transpose(1, 2, 0)})
    assert "users,antennas,draws" in um.load_channels(tmp_path / "h.mat").notes[1]
    with pytest.raises(um.InputError, match='draws,users,antennas"` with `users`'):
        um.load_channels(many.reshape(27, 6))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_precode_writes_what_the_library_computes(cli, suffix):
    index = np.random.default_rng(0).integers(4, size=(7, 3))
    s = QPSK.points.numpy()[index]
    np.save("h.npy", H)
    np.savetxt("index.csv", index, "%d", ",")
    scipy.io.savemat("points.mat", {"s": s.T.round(4)})
    expected = um.make_precoder("msm", QPSK)(H, s)
    margin = um.margins(torch.tensor(expected @ H.mT), torch.tensor(s), QPSK).amin((-2, -1)).numpy()
    command = "precode --channel-file h.npy --normalize none --modulation qpsk"
    command += f" --out x{suffix} --symbol-file"
    for symbols in ("index.csv", "points.mat --symbol-axes users,vectors --overwrite"):
        cli(command, symbols)
        if suffix == ".csv":
            values = np.loadtxt("x.csv", delimiter=",", skiprows=1)
            written = {"x": values[:, 3:-1].copy().view(complex), "margin": values[:, 2]}
        else:
            written = (np.load if suffix == ".npz" else scipy.io.loadmat)(f"x{suffix}")
        assert written["x"].reshape(5, 7, 6) == pytest.approx(expected)
        assert written["margin"].reshape(5, 7) == pytest.approx(margin, abs=1e-3)
    assert "--overwrite" in cli(command, "index.csv", status=2)
    assert "--symbol-axes" in cli(command, "points.mat --overwrite", status=2)
    np.savetxt("index.csv", index + 1, "%d", ",")
    assert "from 0 to 3" in cli(command, "index.csv --overwrite", status=2)
