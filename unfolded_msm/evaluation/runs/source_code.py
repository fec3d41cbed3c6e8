"""A digest of the code that decides a sweep's figures."""

from pathlib import Path

from unfolded_msm.io import files

_PACKAGE = Path(files.__file__).parent.parent
_FOLDERS = ("settings", "link", "io", "kernels", "lp", "networks", "precoders", "evaluation")


def _digest() -> str:
    sources = [*_PACKAGE.glob("*.py"), *(p for f in _FOLDERS for p in (_PACKAGE / f).rglob("*.py"))]
    ordered = sorted(sources, key=lambda path: path.as_posix())
    return files.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in ordered))


SOURCE_SHA256 = _digest()
"""Of the code as imported, whatever is edited later."""
