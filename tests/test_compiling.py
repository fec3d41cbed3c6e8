"""Compiling the kernels, keeping them, and building them all ahead."""

import shutil

import pytest
from conftest import ROOT, posix_only, python

from unfolded_msm.kernels.threads import usable_cores


@pytest.mark.slow
def test_a_read_only_install_compiles_once_and_says_so(tmp_path):
    shutil.copytree(
        ROOT / "unfolded_msm", tmp_path / "unfolded_msm", ignore=lambda *_: ["__pycache__"]
    )
    (tmp_path / "unfolded_msm/kernels/__pycache__").touch()  # unwritable even for root
    code = "import unfolded_msm as um; um.simulate_ber('zf', um.PSK(4), channels=1, symbols=1)"

    def messages(home):
        env = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
        return python("-c", code, cwd=tmp_path, env=env).stderr

    advice, kernel = messages(tmp_path / "home").splitlines()
    assert ("unfolded-msm compile" in advice, kernel) == (True, "Compiling PSK's error rates.")
    assert messages(tmp_path / "home") == ""
    assert "NUMBA_CACHE_DIR" in messages(tmp_path / "unfolded_msm/py.typed/nowhere")


KERNEL = """
import resource, signal, sys, numpy as np
from unfolded_msm.kernels.checks import are_valid
if sys.argv[1:]:  # as on a full disk: small files can be written, and machine code cannot
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
print(are_valid(np.ones(2), np.array([1j], np.complex64), 1, 0.1))
"""


@posix_only
def test_a_failed_cache_write_never_leaves_the_old_kernel_in_use(tmp_path):
    package = tmp_path / "unfolded_msm"
    shutil.copytree(ROOT / "unfolded_msm", package, ignore=lambda *_: ["__pycache__"])
    options = {"cwd": tmp_path, "env": {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}}
    assert python("-c", KERNEL, **options).stdout == "True\n"
    source = package / "kernels/checks.py"
    head, _, tail = source.read_text().rpartition("return ")
    source.write_text(f"{head}return not ({tail.strip()})\n")
    full = python("-c", KERNEL, "full", **options)
    assert (full.stdout, "could not be cached" in full.stderr) == ("False\n", True)
    assert python("-c", KERNEL, **options).stdout == "False\n"


@pytest.mark.slow
@pytest.mark.skipif(usable_cores() < 2, reason="one core compiles in turn")
def test_a_first_sweep_compiles_only_the_iteration_itself(tmp_path):
    code = """
from numba.core import event
from unfolded_msm.cli.main import main
with event.install_recorder("numba:compile") as recorder:
    assert main("ber --channels 2 --symbols 20 --out out".split()) == 0
functions = {each.data["dispatcher"] for _, each in recorder.buffer}
print("compiled", *(f.py_func.__module__ for f in functions if f.stats.cache_path))
"""
    done = python("-c", code, cwd=tmp_path, env={"NUMBA_CACHE_DIR": "cache"})
    assert done.stdout.splitlines()[-1] == "compiled unfolded_msm.kernels.iteration_kernel"
    assert len(list(tmp_path.rglob("*.nbc"))) == 4
    assert done.stderr.count("Compiling the unfolded layers (PSK, 1 bit).") == 1


AFTER_COMPILE = """
import warnings
import unfolded_msm as um
from unfolded_msm.cli.compile_command import CASES, build
from unfolded_msm.kernels import compiling
from unfolded_msm.precoders.table import PRECODERS
from unfolded_msm.reports.matches import draw_match

for case in CASES:
    build(*case)

def refuse(self, signature, context):
    raise SystemExit(f"{name} on {match.in_words} needs {self._py_func.__name__}{signature}")

compiling._Cache.load_overload = refuse  # whatever an earlier run has left on disk
kinds = {}
for match in (draw_match(2024, index // 2, index % 2) for index in range(200)):
    link = match.link
    kind = type(link.modulation), type(link.dac), link.dac.hull.is_box, bool(link.ofdm)
    kinds.setdefault(kind, match)
names = [*PRECODERS, "unfolded+flip", "qzf+search4", "unfolded-admm+descent"]
warnings.simplefilter("ignore")
for match in kinds.values():
    link, source = match.link, um.ChannelModel(antennas=8, users=2)
    for name in filter(match.takes, names):
        for symbols in 1, 40:
            options = {"dac": link.dac, "ofdm": link.ofdm and um.OFDM(8, 6), "power_db": 10}
            um.simulate_ber(name, link.modulation, source, channels=2, symbols=symbols, **options)
print(len(kinds), "kinds")
"""


@pytest.mark.slow
def test_after_compile_no_precoder_compiles_on_any_kind_of_the_tournaments_links():
    assert python("-c", AFTER_COMPILE).stdout == "10 kinds\n"


def test_compile_fails_where_it_can_keep_nothing(tmp_path):
    shutil.copytree(
        ROOT / "unfolded_msm", tmp_path / "unfolded_msm", ignore=lambda *_: ["__pycache__"]
    )
    (tmp_path / "unfolded_msm/kernels/__pycache__").touch()
    home = str(tmp_path / "unfolded_msm/py.typed/nowhere")
    code = "from unfolded_msm.cli.main import main; print(main(['compile']))"
    env = {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    done = python("-c", code, cwd=tmp_path, env=env)
    assert (done.stdout, "NUMBA_CACHE_DIR" in done.stderr) == ("2\n", True)
