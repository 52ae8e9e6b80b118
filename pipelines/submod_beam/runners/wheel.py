"""Packs the running code as a wheel for remote workers, however it was installed."""

import base64
import hashlib
import sys
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from submod_core.request.plugins import load
from submod_core.request.request import Request

_DISTRIBUTION = "submod-beam"


def build_wheel(folder: str, request: Request) -> str:
    """It holds both packages, and the top-level module of each of the user's own oracles."""
    oracles = [load(term.kind, "value") for term in request.terms if not term.built_in]
    oracles += [load(each, "is_independent") for each in request.matroid]
    modules = {"submod_core", "submod_beam"} | {
        type(each).__module__.split(".")[0] for each in oracles
    }
    files = dict(pair for name in sorted(modules - {"__main__"}) for pair in _files_of(name))
    version = metadata.version(_DISTRIBUTION)
    needs = [each for each in metadata.requires(_DISTRIBUTION) or [] if "extra ==" not in each]
    info = f"submod_beam-{version}.dist-info"
    lines = ["Metadata-Version: 2.1", f"Name: {_DISTRIBUTION}", f"Version: {version}"]
    files[f"{info}/METADATA"] = "\n".join(
        [*lines, *(f"Requires-Dist: {each}" for each in needs), ""]
    ).encode()
    files[f"{info}/WHEEL"] = (
        b"Wheel-Version: 1.0\nGenerator: submod\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    )
    record = [f"{name},sha256={_digest(content)},{len(content)}" for name, content in files.items()]
    files[f"{info}/RECORD"] = "\n".join([*record, f"{info}/RECORD,,", ""]).encode()
    path = Path(folder) / f"submod_beam-{version}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, content in files.items():
            wheel.writestr(name, content)
    return str(path)


def _files_of(name: str) -> Iterator[tuple[str, bytes]]:
    module = sys.modules[name]
    if not hasattr(module, "__path__"):
        yield f"{name}.py", Path(str(module.__file__)).read_bytes()
        return
    for root in map(Path, module.__path__):
        for path in sorted(root.rglob("*")):
            if path.suffix in (".py", ".css"):
                yield f"{name}/{path.relative_to(root).as_posix()}", path.read_bytes()


def _digest(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
