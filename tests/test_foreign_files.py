"""Channel and symbol files as MATLAB, Octave, pandas and channel simulators write them."""

import re
import struct
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io

import unfolded_msm as um

H = um.ChannelModel(antennas=12, users=3).draw(20).numpy()
BY_MATLAB, PSK = H.transpose(1, 2, 0), um.PSK(8)
INDEX = np.random.default_rng(0).integers(8, size=(5, 3))
AXES = "users,antennas,draws"


def holds(path, expected=H, **options):
    channels = um.load_channels(path, normalize="none", **options)
    same = um.load_channels(expected, normalize="none", axes="draws,users,antennas")
    return np.allclose(channels.draw(len(channels)), same.draw(len(same)), rtol=1e-12)


def cells(arrays):
    found = np.empty((1, len(arrays)), object)
    found[0, :] = list(arrays)
    return found


@pytest.fixture(params=["7", "7.3"])
def save(request, tmp_path):
    def write(**variables):
        path = str(tmp_path / "h.mat")
        if request.param == "7":
            scipy.io.savemat(path, variables, do_compression=True)
        else:
            hdf5storage.savemat(path, variables, store_python_metadata=False)
        return path

    return write


def test_guessed_axes_warn_with_the_flag_to_paste_wherever_the_curve_goes(cli):
    scipy.io.savemat("h.mat", {"H": BY_MATLAB})
    command = "ber --channel-file h.mat --precoders zf --symbols 2 --power-db 0"
    printed = cli(command, "--out guessed")
    flag = "--channel-axes users,antennas,draws (3 users, 12 antennas)"
    assert printed.index(flag) < printed.index("BER:") < printed.rindex(flag)
    (warning,) = um.BERResult.load("guessed").settings["warnings"]
    assert flag in warning
    assert "Warning" not in cli(command, "--channel-axes", AXES)


@pytest.mark.parametrize("shape", [(1, 20, 3, 12), (2, 2048)])
def test_squeezed_axes_and_a_very_wide_array_are_guesses_too(tmp_path, shape):
    np.save(tmp_path / "h.npy", np.resize(H, shape))
    with pytest.warns(UserWarning, match="were guessed"):
        um.load_channels(tmp_path / "h.npy")


def test_octaves_hdf5_has_the_axes_that_octave_shows(tmp_path):
    stored = np.empty(BY_MATLAB.T.shape, [("real", "f8"), ("imag", "f8")])
    stored["real"], stored["imag"] = BY_MATLAB.T.real, BY_MATLAB.T.imag
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H/type"], file["H/value"] = np.bytes_("complex matrix"), stored
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    assert holds(tmp_path / "h.h5", axes=AXES)


def test_the_only_complex_array_is_found_inside_a_struct(save):
    path = save(chan={"H": BY_MATLAB, "place": np.ones((3, 2)), "name": "cell"}, note="text")
    assert holds(path, axes=AXES)
    assert holds(path, key="chan.H", axes=AXES)


def test_a_cell_stacks_as_draws_and_a_key_takes_one(save):
    path = save(H=cells(H))
    assert holds(path, axes="users,antennas")
    assert holds(path, H[1:2], key="H{2}", axes="users,antennas")


def test_a_key_reaches_into_an_array_of_structs(save):
    sites = np.empty((1, 2), [("H", object)])
    sites[0, 0]["H"], sites[0, 1]["H"] = 2 * BY_MATLAB, BY_MATLAB
    path = save(site=sites)
    assert holds(path, key="site(2).H", axes=AXES)
    with pytest.raises(um.InputError, match=re.escape("site(2).H (complex")):
        um.load_channels(path)


def test_a_matlab_object_beside_the_data_is_no_damage(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    ids = array(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    string = array(17, element(1, b"note"), element(1, b"MCOS"), element(1, b"string"), ids)
    scipy.io.savemat(path := tmp_path / "h.mat", {"H": BY_MATLAB})
    path.write_bytes(path.read_bytes()[:128] + string + path.read_bytes()[128:])
    assert holds(path, axes=AXES)


def test_parts_on_an_axis_or_in_alternating_columns_are_joined_by_the_advised_flag(tmp_path):
    np.save(tmp_path / "h.npy", np.stack([H.real, H.imag], -1))
    np.savetxt(tmp_path / "h.csv", H[0].view(float), delimiter=",")
    for name, expected in [("h.npy", H), ("h.csv", H[:1])]:
        with pytest.raises(um.InputError, match="parts") as refusal:
            um.load_channels(tmp_path / name)
        axes = re.search('axes="(.*?)"', str(refusal.value))[1]
        assert holds(tmp_path / name, expected, axes=axes)


def test_panels_and_users_with_several_antennas_repeat_their_names():
    assert holds(H.reshape(20, 3, 4, 3), axes="draws,users,antennas,antennas")
    paired = H.reshape(10, 2, 3, 12).transpose(1, 3, 0, 2)
    assert holds(paired, H.reshape(10, 6, 12), axes="users,antennas,draws,users")


PRECODE = "precode --channel-file h.npy --precoder zf --normalize none --out x.npz --overwrite"


def received():
    return np.load("x.npz")["x"] @ H.mT


@pytest.mark.parametrize(
    ("modulation", "symbols"),
    [
        ("8psk", np.exp(2j * np.pi * INDEX / 8)),
        ("bpsk", 1.0 - 2 * (INDEX % 2)),
        ("qpsk", (1 + 1j) * 1j**INDEX),
        ("16qam", (2 * (INDEX % 4) - 3) + 1j * (2 * (INDEX // 2) - 3)),
    ],
)
def test_users_receive_the_very_points_of_the_file(cli, modulation, symbols):
    np.save("h.npy", H)
    scipy.io.savemat("s.mat", {"s": symbols})
    cli(PRECODE, "--symbol-file s.mat --modulation", modulation)
    gain = received() / symbols
    assert gain == pytest.approx(np.broadcast_to(abs(gain[:, :1, :1]), gain.shape))


def test_the_header_that_pandas_writes_is_never_sent_unasked(cli):
    np.save("h.npy", H)
    np.savetxt("s.csv", INDEX, "%d", ",", header="0,1,2", comments="")
    command = f"{PRECODE} --modulation 8psk --symbol-file s.csv"
    assert "--symbol-header yes" in cli(command, status=2)
    cli(command, "--symbol-header yes")
    assert (PSK.detect(received()) == INDEX).all()
    cli(command, "--symbol-header no")
    assert (PSK.detect(received())[:, 0] == [0, 1, 2]).all()


def test_channels_and_symbols_may_share_a_file_and_a_pool_is_named_as_the_cause(cli):
    scipy.io.savemat("both.mat", {"H": H[0], "index": INDEX})
    command = "precode --modulation 8psk --precoder zf --out x.npz --symbol-file both.mat"
    cli(command, "--channel-file both.mat")
    assert (PSK.detect(np.load("x.npz")["x"][0] @ H[0].T) == INDEX).all()
    Path("x.npz").unlink()
    np.save("pool.npy", H.reshape(60, 12))
    pool = "--channel-file pool.npy --channel-axes users,antennas"
    assert "--symbol-key" in cli(command, pool, status=2)
    assert "from the pool" in cli(command, pool, "--symbol-key index", status=2)
