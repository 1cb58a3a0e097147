"""Where datasets lie in and around the folders that were given."""

import os
from pathlib import Path

#: The file that marks a folder as a dataset.
_DESCRIPTION = "dataset_description.json"


def has_subjects(folder: Path) -> bool:
    """Whether subjects lie directly in a folder, as folders or images, and not only as logs."""
    return any(
        path.is_dir() or path.is_symlink() or ".nii" in path.name for path in folder.glob("sub-*")
    )


def nested_in(root: Path) -> list[Path]:
    """The folders in ``root`` that are datasets of their own."""

    def is_dataset(folder: Path) -> bool:
        if folder.name.startswith((".", "sub-", "node-")) or not os.access(folder, os.X_OK):
            return False
        is_pipeline = root.name == "derivatives" and has_subjects(folder)
        return is_pipeline or (folder / _DESCRIPTION).is_file()

    return sorted(filter(is_dataset, filter(Path.is_dir, root.iterdir())))


def above_derivatives(root: Path) -> list[Path]:
    """The folder above the ``derivatives`` that ``root`` is or lies in: as typed, and as linked.

    There may be one folder between them, as in fMRIPrep's legacy layout.
    """
    folders = []
    for path in dict.fromkeys([root.resolve(), Path(os.path.abspath(root))]):
        upwards = [*reversed(path.parts[-3:])]
        if "derivatives" not in upwards:
            continue
        levels = upwards.index("derivatives")
        if "sourcedata" not in upwards[:levels]:
            folders.append(path.parents[levels])
    return folders
