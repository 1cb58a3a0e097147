"""Records to files and back. Every stored file carries its format's version.

A record without arrays is a JSON file. One with arrays is an .npz, without pickles: its member
``meta`` is the record's JSON, in which ``{"Array": name}`` stands for another member.
"""

import io
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import DataError, DualresError, raise_if_passing
from ..files import PathLike, require_file, write_bytes
from ..geometry.grids import Array
from ..text import read_json, to_json
from .codec import Tree, decode, encode
from .context import Context
from .distortion import Distortion
from .fit import Fit
from .inputs import Prepared, Weights
from .labelled import Labelled
from .migrations import MIGRATIONS
from .other_anatomy import OtherAnatomy
from .quality import RunRecord

R = TypeVar("R")

#: The version of the format that is written. Each earlier one has a step in `MIGRATIONS`.
FORMAT_VERSION = 5
#: The records that hold arrays, with the ``Kind`` that their files declare.
_ARCHIVED: dict[type, str] = {
    Prepared: "images",
    Weights: "weights",
    Fit: "fit",
    Context: "context",
    RunRecord: "run",
    Distortion: "distortion",
    Labelled: "labelled",
    OtherAnatomy: "other anatomy",
}


def _without_arrays(tree: Any, name: str, arrays: dict[str, Array]) -> Any:
    """A copy of ``tree`` whose arrays are moved to ``arrays``, named by their dotted paths.

    ``name`` is the path of the tree itself. A mask is packed to bits, and its shape kept.
    """
    if isinstance(tree, np.ndarray) and tree.dtype == bool:
        arrays[name] = np.packbits(tree)
        return {"Array": name, "Bits": tree.shape}
    if isinstance(tree, np.ndarray):
        arrays[name] = tree
        return {"Array": name}
    if isinstance(tree, dict):
        return {
            key: _without_arrays(value, f"{name}.{key}".lstrip("."), arrays)
            for key, value in tree.items()
        }
    if isinstance(tree, list):
        return [_without_arrays(value, f"{name}.{k}", arrays) for k, value in enumerate(tree)]
    return tree


def _with_arrays(tree: Any, arrays: dict[str, Array]) -> Any:
    """A copy of ``tree`` in which each reference to one of ``arrays`` is that array again."""
    if isinstance(tree, list):
        return [_with_arrays(value, arrays) for value in tree]
    if not isinstance(tree, dict):
        return tree
    if "Array" not in tree:
        return {key: _with_arrays(value, arrays) for key, value in tree.items()}
    array = arrays[tree["Array"]]
    if shape := tree.get("Bits"):
        return np.unpackbits(array, count=math.prod(shape)).reshape(shape).view(bool)
    return array


def json_of(record: object) -> bytes:
    """The versioned JSON of a record without arrays, or of a sidecar's dictionary."""
    return to_json({**encode(record), "FormatVersion": FORMAT_VERSION})


def save(path: PathLike, record: object) -> Path:
    """Write a record: as an .npz if its class is in `_ARCHIVED`, and otherwise as JSON."""
    if type(record) not in _ARCHIVED:
        return write_bytes(path, json_of(record))
    arrays: dict[str, Array] = {}
    meta = _without_arrays(encode(record), "", arrays)
    header = json.dumps({**meta, "FormatVersion": FORMAT_VERSION, "Kind": _ARCHIVED[type(record)]})
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, meta=np.frombuffer(header.encode(), np.uint8), **arrays)
    return write_bytes(path, buffer.getbuffer())


@contextmanager
def _blaming_the_file(path: PathLike, kind: type) -> Iterator[None]:
    """Turn the ways in which a damaged or mistaken file fails to load into one `DataError`."""
    try:
        yield
    except DualresError:
        raise
    except (zipfile.BadZipFile, ValueError, LookupError, EOFError, OSError, TypeError) as error:
        raise_if_passing(error, path)
        name = _ARCHIVED.get(kind, kind.__name__.lower())
        raise DataError.at(
            path,
            f"not a whole {name} file; give the one that its stage wrote, or run the fit again.",
        ) from None


def _read_archive(path: PathLike) -> tuple[Tree, dict[str, Array]]:
    """The JSON tree of an .npz, and its other members by name."""
    with np.load(require_file(path), allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    return dict(json.loads(arrays.pop("meta").tobytes())), arrays


def _check_version(tree: Tree, path: PathLike) -> None:
    """Refuse a file that has no format version, or a newer one than ours."""
    version = tree.get("FormatVersion")
    if not isinstance(version, int) or version < 1:
        raise DataError.at(path, "dualres-bids did not write this file; give one that it did.")
    if version > FORMAT_VERSION:
        raise DataError.at(
            path,
            f"format {version} is newer than this release reads ({FORMAT_VERSION}); upgrade "
            "dualres-bids.",
        )


def load(path: PathLike, kind: type[R]) -> R:
    """Read a record of this or any earlier format. A `Fit` also serves as its `Prepared` images."""
    is_archive = kind in _ARCHIVED
    with _blaming_the_file(path, kind):
        tree, arrays = _read_archive(path) if is_archive else (read_json(path), {})
        _check_version(tree, path)
        images_of_a_fit = kind is Prepared and tree["Kind"] == _ARCHIVED[Fit]
        stored_kind = Fit if images_of_a_fit else kind
        if is_archive and tree["Kind"] != _ARCHIVED[stored_kind]:
            raise DataError.at(path, f"this holds {tree['Kind']}; give a {_ARCHIVED[kind]} file.")
        if arrays:
            tree = _with_arrays(tree, arrays)
        for version in range(tree["FormatVersion"], FORMAT_VERSION):
            tree = MIGRATIONS[version](stored_kind, tree, arrays)
        return decode(tree["Data"] if images_of_a_fit else tree, kind)


def load_context(path: PathLike, data: Prepared) -> Context:
    """Read the context of the images ``data``, and refuse that of others.

    The placement is the fine run's in ``data``, with what the anatomy showed of it from the
    context. A context of an earlier format has only that second part.
    """
    context = load(path, Context)
    if context.geometry != data.geometry_checksum():
        raise DataError.at(path, "it belongs to other images; give that of the same fit.")
    placement = replace(
        data.placement,
        fault=data.placement.fault or context.placement.fault,
        mismatch=context.placement.mismatch,
        spoils_sides=context.placement.spoils_sides,
        tie=context.placement.tie,
    )
    return replace(context, placement=placement)
