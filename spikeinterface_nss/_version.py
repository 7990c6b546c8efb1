"""The release, and checksums of the source, which tell apart two states of the code that have one number."""

import hashlib
import re
from functools import cache
from pathlib import Path

__version__ = "0.4.0"

_PACKAGE = Path(__file__).parent
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def package_checksum() -> str:
    return _checksum(set(_PACKAGE.rglob("*.py")))


@cache
def module_checksum(path: Path) -> str:
    """Of a source file, and of all that it imports from this package, directly or not."""
    found: set[Path] = set()
    waiting = {path}
    while waiting:
        found |= waiting
        waiting = {imported for file in waiting for imported in _imported_files(file)} - found
    return _checksum(found)


@cache
def _source(path: Path) -> bytes:
    """Empty if the package was installed without its source. The release's number then has to do."""
    return path.read_bytes() if path.is_file() else b""


@cache
def _imported_files(path: Path) -> set[Path]:
    modules = []
    for dots, module, names in _RELATIVE_IMPORT.findall(_source(path)):
        base = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        modules.append(base)
        if base.is_dir():
            modules += [base / name for name in re.findall(r"\w+", names.decode())]
    files = (module / "__init__.py" if module.is_dir() else module.with_suffix(".py") for module in modules)
    return {file for file in files if file.is_file()}


def _checksum(paths: set[Path]) -> str:
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(paths):
        digest.update(_source(path))
    return digest.hexdigest()[:12]
