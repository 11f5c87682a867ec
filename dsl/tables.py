"""The arrays that a model loads, and those that its caller passes in."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .diagnostics import suggestion
from .errors import Error, ModelError
from .files import decode, read_bytes
from .spreadsheets import read_rows
from .values import is_sparse, sparse

_TEXT = (".csv", ".tsv", ".txt", ".dat")


class Tables:
    """Reads each table once and keeps it. Without a folder to look in, only what it was given can be loaded."""

    def __init__(self, folder: Path | None, known: Mapping[str, Any] | None = None) -> None:
        self.folder = folder
        self.known = dict(known or {})

    def load(self, file: str, variable: str | None = None) -> Any:
        key = file if variable is None else f"{file}:{variable}"
        if key not in self.known:
            if self.folder is None:
                raise ModelError(f"the table '{key}' was not kept with the model")
            self.known[key] = as_numbers(self._read(self.folder, file, variable), f"'{file}'")
        return self.known[key]

    def _read(self, folder: Path, file: str, variable: str | None) -> Any:
        paths = [folder / file, folder / file.replace("\\", "/")]
        path = next((path for path in paths if os.path.exists(path)), paths[0])
        suffix = path.suffix.lower()
        if suffix not in (*_TEXT, *_BINARY):
            raise ModelError(
                f"cannot load a file like '{file}'", help="save it as .csv, .tsv, .txt, .npy, .npz or .mat"
            )
        if variable is not None and suffix not in (".npz", ".mat"):
            raise ModelError(f"'{file}' holds one table, with no name", help=f'write load("{file}")')
        data = read_bytes(path, limits.TABLE_BYTES)
        if suffix in _TEXT:
            return read_rows(decode(data, file), file)
        try:
            return _BINARY[suffix](data, file, variable)
        except Error:
            raise
        except Exception as error:  # these readers raise all sorts on a damaged file
            raise ModelError(
                f"'{file}' is damaged, or holds more than arrays of numbers ({error})",
                help="save plain arrays again: with numpy.save, numpy.savez, or MATLAB's save -v7",
            ) from None


def _npy(data: bytes, file: str, variable: str | None) -> Any:
    stream = io.BytesIO(data)
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    limits.check_entries(*header(stream)[0])
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes, file: str, variable: str | None) -> Any:
    import zipfile

    from scipy.sparse import load_npz

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
            raise ModelError(f"'{file}' unpacks to more than the limit of {limits.TABLE_BYTES // 10**6} MB")
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if {"format", "shape", "data"} <= set(names) and variable is None:
            return load_npz(io.BytesIO(data))
        return _npy(archive.read(_pick(names, file, variable) + ".npy"), file, None)


def _mat(data: bytes, file: str, variable: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    stream: Any = io.BytesIO(data)
    contents = {name: (shape, kind) for name, shape, kind in whosmat(stream)}
    name = _pick(list(contents), file, variable)
    if contents[name][1] != "sparse":
        limits.check_entries(*contents[name][0])
    array = loadmat(stream, variable_names=[name])[name]
    return array.reshape(()) if array.shape == (1, 1) and not is_sparse(array) else array  # MATLAB has no scalars


_BINARY = {".npy": _npy, ".npz": _npz, ".mat": _mat}


def _pick(names: list[str], file: str, variable: str | None) -> str:
    if variable in names or (variable is None and len(names) == 1):
        return variable or names[0]
    listing = ", ".join(names) or "nothing"
    if variable is None:
        raise ModelError(f"'{file}' holds {listing}", help=f'name one, as in load("{file}", "{[*names, "A"][0]}")')
    raise ModelError(f"'{file}' has no '{variable}'", help=suggestion(variable, names) or f"it holds {listing}")


def as_numbers(value: Any, what: str) -> Any:
    """A copy in floats, dense or CSR, of what has to be a finite real number, vector or matrix."""
    try:
        array: Any = value if is_sparse(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise ModelError(f"{what} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{what} must hold real numbers, and nothing else")
    if array.ndim > 2 or 0 in array.shape:
        raise ModelError(f"{what} must be a number, a vector or a matrix, but its shape is {array.shape}")
    if is_sparse(array) and array.ndim == 2:
        limits.check_entries(max(array.shape), limit=limits.LENGTH)
        array = sparse(array.copy())
    else:
        array = np.array(array.toarray() if is_sparse(array) else array, dtype=float)
    if not np.isfinite(array.data if is_sparse(array) else array).all():
        raise ModelError(f"{what} holds NaN or infinity", help="replace those entries with numbers")
    return array
