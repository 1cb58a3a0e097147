"""The files of a folder or a zip, however they lie. Packed ones are unpacked under numbers."""

import gzip
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path, PurePosixPath
from typing import IO

from ..errors import DataError, DualresError, MissingInputError, StorageError, raise_if_passing
from ..files import writing
from ..images.dicom.folders import files_in

#: All that is unpacked may hold so many bytes, and so many files.
MOST_BYTES = 20 * 10**9
MOST_FILES = 200_000
_CHUNK = 1 << 20
_TOO_LARGE = (
    f"it unpacks to over {MOST_BYTES // 10**9} GB or {MOST_FILES:,} files, far more than an exam "
    "has; if that is right, unpack it yourself and give the folder."
)


@dataclass(frozen=True)
class Item:
    """A file that can be read at ``path``. The user knows it by its ``name``, which is personal.

    An archive that cannot be unpacked is ``damaged``.
    """

    path: Path
    name: str
    damaged: bool = False


class _Unpacker:
    """No name in an archive is used as a path, so nothing can be written outside ``folder``."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers = count()
        self._room = MOST_BYTES

    def _stored(self, stream: IO[bytes] | gzip.GzipFile, name: str, source: object) -> Item:
        path = self._folder / str(number := next(self._numbers))
        with writing(self._folder):
            target = path.open("wb")
        with target:
            while chunk := stream.read(_CHUNK):
                self._room -= len(chunk)
                if self._room < 0 or number > MOST_FILES:
                    raise DataError.at(source, _TOO_LARGE)
                with writing(self._folder):
                    target.write(chunk)
                    target.flush()
        return Item(path, name)

    def _members(self, item: Item) -> Iterator[Item]:
        with zipfile.ZipFile(item.path) as archive:
            members = [each for each in archive.infolist() if not each.is_dir()]
            size = sum(each.file_size for each in members)  # No member is read beyond its size.
            if size > self._room or len(members) > MOST_FILES:
                raise DataError.at(item.name, _TOO_LARGE)
            if size > shutil.disk_usage(self._folder).free:
                raise StorageError.at(
                    item.name, f"it unpacks to {size / 1e9:.1f} GB, which do not fit; free space."
                )
            for each in members:
                if not PurePosixPath(each.filename).name.startswith("."):
                    with archive.open(each) as stream:
                        yield self._stored(stream, f"{item.name}/{each.filename}", item.name)

    def items(self, item: Item, depth: int = 0) -> list[Item]:
        """The file, or what it holds. A zip may hold zips, but those may not."""
        try:
            with open(item.path, "rb", buffering=0) as stream:
                start = stream.read(132)
            if start[128:] == b"DICM":
                return [item]
            if start.startswith(b"PK\x03\x04") and depth < 2:
                members = list(self._members(item))
                return [inner for each in members for inner in self.items(each, depth + 1)]
            if start.startswith(b"\x1f\x8b"):
                with gzip.open(item.path) as packed:
                    if packed.read(132)[128:] == b"DICM":
                        packed.seek(0)
                        return [self._stored(packed, item.name, item.name)]
        except DualresError:
            raise
        except (PermissionError, FileNotFoundError):
            raise MissingInputError.at(item.name, "it cannot be read; copy it again.") from None
        except Exception as error:  # Each way of packing has errors of its own.
            raise_if_passing(error, item.name)
            return [Item(item.path, item.name, damaged=True)]
        return [item]


def folder_of(scanner: Path) -> Path:
    """What is read: a DICOMDIR stands for the folder that it lists."""
    return scanner.parent if scanner.is_file() and scanner.name.upper() == "DICOMDIR" else scanner


def read_heap(scanner: Path, scratch: Path) -> list[Item]:
    """Every file in or below ``scanner``. What has to be unpacked lasts as long as ``scratch``."""
    if not scanner.exists():
        raise MissingInputError.at(scanner, "no such folder or zip; check the path.")
    root = folder_of(scanner)
    unpacker = _Unpacker(scratch)
    paths = files_in(root) if root.is_dir() else [root]
    files = (path for path in paths if path.is_file() or not path.exists())  # Not a pipe.
    items = [each for path in files for each in unpacker.items(Item(path, str(path)))]
    if Item(root, str(root), damaged=True) in items:
        raise DataError.at(
            root, "this archive is damaged or encrypted; copy it again, or unpack it yourself."
        )
    return items
