"""The container of every stored intermediate: NumPy arrays with versioned JSON metadata."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError
from ..files import PathLike, require_file, write_bytes
from ..geometry.grids import Array
from ..text import read_json

FORMAT_VERSION = 1


def check_version(meta: Mapping[str, Any], path: PathLike) -> None:
    """Refuse what this release cannot have written."""
    version = meta.get("FormatVersion")
    if not isinstance(version, int):
        raise DataError(f"{path}: dualres-bids did not write this file; give one that it did.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path}: format {version} is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade dualres-bids."
        )


def read_record(path: PathLike) -> dict[str, Any]:
    """Read one of our JSON files."""
    record = read_json(path)
    check_version(record, path)
    return record


def save(path: PathLike, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, Array]) -> Path:
    """Write an archive of the given ``kind``."""
    header = json.dumps({**meta, "FormatVersion": FORMAT_VERSION, "Kind": kind}).encode()
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, meta=np.frombuffer(header, np.uint8), **arrays)
    return write_bytes(path, buffer.getbuffer())


def load(path: PathLike, kind: str, *others: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read an archive of the given kind, or of one of the ``others``."""
    require_file(path)
    try:
        with np.load(path, allow_pickle=False) as archive:
            meta = json.loads(archive["meta"].tobytes())
            check_version(meta, path)
            if meta["Kind"] not in (kind, *others):
                raise DataError(f"{path}: this holds {meta['Kind']}; give a {kind} file.")
            return meta, {name: archive[name] for name in archive.files if name != "meta"}
    except DataError:
        raise
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, TypeError):
        raise DataError(f"{path}: not a whole {kind} file; run the fit again.") from None
