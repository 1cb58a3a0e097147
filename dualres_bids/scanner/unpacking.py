"""The files of a folder or a zip, at any depth. Archives are unpacked under numbers as names."""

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

#: All that is unpacked may hold so many bytes.
MOST_BYTES = 20 * 10**9
#: All that is unpacked may be so many files.
MOST_FILES = 200_000
_CHUNK_BYTES = 1 << 20
_TOO_LARGE = (
    f"it unpacks to over {MOST_BYTES // 10**9} GB or {MOST_FILES:,} files, far more than an exam "
    "has; if that is right, unpack it yourself and give the folder."
)


@dataclass(frozen=True)
class InputFile:
    """A file that can be read at ``path``. The user knows it by its ``name``, which is personal.

    An archive that cannot be unpacked is ``damaged``.
    """

    path: Path
    name: str
    damaged: bool = False


class _Unpacker:
    """Unpacks archives into ``folder``. No member's name is used as a path, so none can escape."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers = count()
        self._room = MOST_BYTES

    def _stored(self, stream: IO[bytes] | gzip.GzipFile, name: str, source: object) -> InputFile:
        """Copy a member of the archive ``source`` to the next number, within the limits."""
        number = next(self._numbers)
        path = self._folder / str(number)
        with writing(self._folder):
            target = path.open("wb")
        with target:
            while chunk := stream.read(_CHUNK_BYTES):
                self._room -= len(chunk)
                if self._room < 0 or number > MOST_FILES:
                    raise DataError.at(source, _TOO_LARGE)
                with writing(self._folder):
                    target.write(chunk)
                    target.flush()
        return InputFile(path, name)

    def _members(self, item: InputFile) -> Iterator[InputFile]:
        """The files of a zip, unpacked, but for hidden ones."""
        with zipfile.ZipFile(item.path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            size = sum(member.file_size for member in members)  # No member is read beyond its size.
            if size > self._room or len(members) > MOST_FILES:
                raise DataError.at(item.name, _TOO_LARGE)
            if size > shutil.disk_usage(self._folder).free:
                raise StorageError.at(
                    item.name, f"it unpacks to {size / 1e9:.1f} GB, which do not fit; free space."
                )
            for member in members:
                if not PurePosixPath(member.filename).name.startswith("."):
                    with archive.open(member) as stream:
                        yield self._stored(stream, f"{item.name}/{member.filename}", item.name)

    def items(self, item: InputFile, depth: int = 0) -> list[InputFile]:
        """The file, or what it holds. A zip may hold zips, but those may not."""
        try:
            with open(item.path, "rb", buffering=0) as stream:
                start = stream.read(132)
            if start[128:] == b"DICM":
                return [item]
            if start.startswith(b"PK\x03\x04") and depth < 2:
                members = list(self._members(item))
                return [inner for member in members for inner in self.items(member, depth + 1)]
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
            return [InputFile(item.path, item.name, damaged=True)]
        return [item]


def folder_of(scanner: Path) -> Path:
    """The folder or zip to read. A DICOMDIR stands for the folder that it lists."""
    return scanner.parent if scanner.is_file() and scanner.name.upper() == "DICOMDIR" else scanner


def list_files(scanner: Path, scratch: Path) -> list[InputFile]:
    """Every file in or below ``scanner``. What has to be unpacked lasts as long as ``scratch``."""
    if not scanner.exists():
        raise MissingInputError.at(scanner, "no such folder or zip; check the path.")
    root = folder_of(scanner)
    unpacker = _Unpacker(scratch)
    paths = files_in(root) if root.is_dir() else [root]
    files = (path for path in paths if path.is_file() or not path.exists())  # Not a pipe.
    items = [item for path in files for item in unpacker.items(InputFile(path, str(path)))]
    if InputFile(root, str(root), damaged=True) in items:
        raise DataError.at(
            root, "this archive is damaged or encrypted; copy it again, or unpack it yourself."
        )
    return items
