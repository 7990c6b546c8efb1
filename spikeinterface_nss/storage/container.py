"""The container of every file that the package writes: a ZIP of ``.npy`` arrays and a JSON manifest.

``numpy.load`` opens it. Nothing in it is a pickle, and a checksum covers all of it. See docs/formats.md.
"""

import functools
import hashlib
import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import _windows
from .serialiser import by_name, decode, encode

MANIFEST = "manifest.json"
CHECKSUM = "sha256.txt"
#: The members that are worth compressing, which are a model's waveforms.
DEFLATED = ("/low.npy", "/high.npy")
#: The most that a file may declare, over what it takes. Waveforms hold noise, and never come near this.
MAX_INFLATION = 64
MAX_BYTES = 8 << 30
MAX_MANIFEST_BYTES = 64 << 20
_NPY_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}

PathLike = str | os.PathLike[str]


class FileError(ValueError):
    """A file is damaged, of another kind, or from a newer release."""


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once all of it is on the disk."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _windows.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(path: PathLike, kind: str, version: int, content: Any) -> None:
    """Write a tree of dataclasses, named tuples, dicts, lists, arrays and plain values, atomically."""
    _write(path, *_flattened(kind, version, content))


def write_later(path: PathLike, kind: str, version: int, content: Any) -> Callable[[], None]:
    """Copy ``content`` as it is now. What this returns writes the copy, from any thread."""
    manifest, arrays = _flattened(kind, version, content)
    return functools.partial(_write, path, manifest, {name: array.copy() for name, array in arrays.items()})


def _flattened(kind: str, version: int, content: Any) -> tuple[bytes, dict[str, Any]]:
    arrays: dict[str, Any] = {}
    return json.dumps({"format": kind, "version": version, "content": encode(content, arrays)}).encode(), arrays


def _write(path: PathLike, manifest: bytes, arrays: dict[str, Any]) -> None:
    digest = hashlib.sha256()
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def add(name: str, data: bytes) -> None:
            digest.update(name.encode())
            digest.update(data)
            method = zipfile.ZIP_DEFLATED if name.endswith(DEFLATED) else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), data, method, compresslevel=1)

        add(MANIFEST, manifest)
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, np.asarray(array, order="C"), allow_pickle=False)
            add(name + ".npy", buffer.getvalue())
        archive.writestr(zipfile.ZipInfo(CHECKSUM), digest.hexdigest())


def read_archive(path: PathLike, kind: str, newest: int, classes: Iterable[type] = ()) -> tuple[int, Any]:
    """The version and the content of a file of this ``kind``, or a FileError that says what is wrong with it."""
    with open(path, "rb") as file:
        try:
            return _read(file, kind, newest, by_name(classes))
        except FileError as error:
            raise FileError(f"Cannot load {path}: {error}.") from None
        except Exception as error:  # zipfile, json and numpy raise a dozen kinds on damaged bytes
            raise FileError(f"Cannot load {path}: it is cut short, damaged or not an {kind} file ({error}).") from None


def _read(file: BinaryIO, kind: str, newest: int, classes: dict[str, Any]) -> tuple[int, Any]:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        declared = sum(member.file_size for member in members)
        if declared > MAX_BYTES or archive.getinfo(MANIFEST).file_size > MAX_MANIFEST_BYTES:
            raise FileError(f"it declares {declared} bytes, which is too large (the limit is {MAX_BYTES >> 30} GiB)")
        with archive.open(MANIFEST) as stream:
            manifest = json.loads(stream.read(MAX_MANIFEST_BYTES))
        if manifest["format"] != kind:
            raise FileError(f"it is an {manifest['format']} file, and an {kind} file is needed")
        if manifest["version"] > newest:
            raise FileError(
                f"it has format version {manifest['version']}, and this release reads up to {newest}; "
                "upgrade spikeinterface-nss"
            )
        packed = [member.filename for member in members if member.compress_type]
        if declared > (MAX_INFLATION if packed else 1) * os.fstat(file.fileno()).st_size:
            raise FileError("it was altered: it declares more data than it holds")
        if not all(name.endswith(DEFLATED) for name in packed):
            raise FileError("it was altered: it was compressed")
        digest = hashlib.sha256()
        arrays = {}
        for member in members:
            if member.filename == CHECKSUM:
                continue
            data = archive.read(member)
            digest.update(member.filename.encode() + data)
            if member.filename.endswith(".npy"):
                arrays[member.filename.removesuffix(".npy")] = _array(member.filename, data)
        if archive.read(CHECKSUM).decode() != digest.hexdigest():
            raise FileError("it was altered or damaged: its checksum does not match")
    return manifest["version"], decode(manifest["content"], arrays, classes)


def _array(name: str, data: bytes) -> Any:
    stream = io.BytesIO(data)
    shape, fortran, dtype = _NPY_HEADERS[np.lib.format.read_magic(stream)](stream)
    if fortran or dtype.hasobject or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise FileError(f"it was altered: {name} declares an array {shape} of {dtype} that it does not hold")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).copy()


def find_file(path: PathLike, name: str) -> Path:
    """``path`` itself, or the file of this ``name`` in the sorter folder that it is."""
    path = Path(path)
    for candidate in (path, path / name, path / "sorter_output" / name):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(f"The folder {path} holds no {name}." if path.is_dir() else f"{path} does not exist.")
