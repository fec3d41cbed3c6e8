"""The exported C, built and run."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from conftest import ROOT
from test_integers import LONGEST, awkward_channels, integer, random_case

import unfolded_msm as um
from unfolded_msm.integer.c_export import exported, vectors_on
from unfolded_msm.io.files import write_atomically
from unfolded_msm.twins import words

pytestmark = pytest.mark.filterwarnings("ignore:.*do not fit their words")

STRICT = "-Wall -Wextra -pedantic -Werror -fsanitize=undefined -fno-sanitize-recover=all"


def built_and_run(folder, flags=""):
    subprocess.run(f"cc -std=c99 -O2 {flags} *.c -lm", shell=True, cwd=folder, check=True)
    return subprocess.run("./a.out", cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_the_c_gives_the_definitions_bits_on_any_size_and_channel(seed, tmp_path):
    precoder, users, antennas, power = random_case(seed)
    if seed == 8:  # these sums need 64 bits
        precoder, users, antennas = integer("8psk-snr", LONGEST), 3, 300
    scalars, rng = precoder.scalars((users, antennas)), np.random.default_rng(seed)
    channels = awkward_channels(users, antennas, seed).values()
    tests = [vectors_on(h, power, scalars, precoder.tables_of, rng) for h in channels]
    for name, content in exported(scalars, precoder.tables_of, tests).items():
        write_atomically(tmp_path / name, content)
    done = built_and_run(tmp_path, STRICT)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert "Passed: 9 channels" in done.stdout


@pytest.mark.slow
def test_the_export_builds_as_its_readme_says_and_notices_any_change(cli):
    cli("export --model 16qam-snr --antennas 24 --users 3 --out c")
    readme = Path("c/README.md").read_text()
    Path("c/example.c").write_text(re.search(r"```c\n(.*?)```", readme, re.DOTALL)[1])
    done = built_and_run("c")
    assert done.returncode == 0
    for struct, size in re.findall(r"(um_\w+) (\d+)", done.stdout):
        stated = re.search(rf"`{struct}`, .*\| ([\d,]+) \|", readme)[1]
        assert 0 <= int(size) - int(stated.replace(",", "")) < 8

    changes = [
        ("layers.c", "gain}, 15)", "gain}, 14)", "the state differs"),
        ("whitening.c", "4 * excess", "3 * excess", "the set-up differs"),
    ]
    for name, old, new, complaint in changes:
        code = Path("c", name).read_text()
        Path("c", name).write_text(code.replace(old, new))
        done = built_and_run("c")
        assert (done.returncode, complaint in done.stdout) == (1, True)
        Path("c", name).write_text(code)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["c++", "clang++"])
def test_the_export_serves_cpp(cli, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    cli("export --model 16qam-snr --antennas 6 --users 2 --test-vectors 7 --out c")
    others = "layers.c tables.c whitening.c weights.c vectors.c"
    for build in [f"cc -c {others} && {compiler} *.o -x c++ main.c", f"{compiler} -x c++ *.c"]:
        done = subprocess.run(f"{build} && ./a.out", shell=True, cwd="c", capture_output=True)
        assert b"Passed: 2 channels, 7 vectors each" in done.stdout, done.stderr


ON_AVR = r"""
#include <avr/io.h>
#include <avr/sleep.h>
#define main on_a_host
#include "main.c"
#undef main
int main(void) {
    for (int channel = 0; channel < UM_TEST_CHANNELS; channel++)
        check_layers(channel, &um_tests[channel]);
    UCSR0B = 1 << TXEN0;
    for (const char *c = failures ? "FAILED\n" : "Passed\n"; *c; c++) {
        while (!(UCSR0A & 1 << UDRE0));
        UDR0 = *c;
    }
    sleep_mode();
}"""


@pytest.mark.slow
@pytest.mark.skipif(not all(map(shutil.which, ["avr-gcc", "simavr"])), reason="needs both")
def test_the_layers_give_the_same_bits_where_int_has_16(cli):
    cli("export --model 16psk --antennas 5 --users 2 --test-vectors 1 --out c")
    Path("c/avr.c").write_text(ON_AVR)
    build = "avr-gcc -std=gnu99 -Os -mmcu=atmega1284p -ffunction-sections -Wl,--gc-sections"
    command = (
        f"{build} avr.c layers.c weights.c vectors.c && simavr -m atmega1284p -f 8000000 a.out"
    )
    done = subprocess.run(command, shell=True, cwd="c", capture_output=True, timeout=60)
    assert b"Passed" in done.stdout + done.stderr, done.stderr


def test_the_mat_file_holds_what_the_precoder_sends(cli):
    cli(
        "export --model 8psk-snr --antennas 21 --users 4 --word-lengths 7 5 5 6 12 4 --out c",
        "--test-vectors 9",
    )
    stored = scipy.io.loadmat("c/network.mat", simplify_cells=True)
    psk, bits = um.PSK(8), um.WordLengths(7, 5, 5, 6, 12, 4)
    precoder = um.make_precoder("unfolded-snr-int8", psk, word_lengths=bits)
    assert (stored["format_version"], stored["word_lengths"]) == (1, vars(bits))
    assert abs(stored["points"] / 4096 - psk.points.numpy()).max() < 2e-4
    assert np.array_equal(
        stored["weights"]["steps"]["push"], precoder.scalars((4, 21)).steps[..., 8]
    )
    assert [test["symbols"].shape for test in stored["tests"]] == [(9, 4)] * 2
    for test in stored["tests"]:
        s = psk.points[test["symbols"].astype(int)]
        x = precoder(torch.tensor(test["h"]), s, test["power"]).numpy()
        np.testing.assert_allclose(x, test["signs"] / 2**0.5)
        assert np.array_equal(test["field"][:, -1].real < 0, x.real < 0)
        forward = test["tables"]["forward"]
        assert np.maximum(abs(forward.real), abs(forward.imag)).max(1).tolist() == [63] * 4


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--model qpsk-c2po", "not learned-c2po"),
        ("--model qpsk --antennas 4096 --users 64", "limited to"),
        ("--model qpsk --test-vectors 410", "--test-vectors x (antennas + 2 users)"),
        ("--model qpsk --word-lengths 8 8", "takes 6 numbers"),
        ("--model eight.ckpt", "1-bit DACs only"),
        ("--model qpsk --out eight.ckpt", "is a file"),
        ("--model qpsk --out taken", "--overwrite"),
    ],
)
def test_a_refused_export_writes_nothing(cli, flags, cause):
    stored = torch.load(ROOT / "checkpoints/qpsk.ckpt")
    stored["model"] |= {"phases": 8, "dac": "8phase"}
    torch.save(stored, "eight.ckpt")
    Path("taken").mkdir()
    Path("taken/README.md").write_text("mine")
    assert cause in cli("export --out c", flags, status=2)
    assert (Path("c").exists(), Path("taken/README.md").read_text()) == (False, "mine")


def test_the_c_saturates_where_the_definition_does():
    header = (ROOT / "unfolded_msm/integer/c/network.h").read_text()
    defined = {name: int(value) for name, value in re.findall(r"#define UM_(\w+) (\d+)", header)}
    assert len(defined) == 7
    assert defined == {name: getattr(words, name) for name in defined}
