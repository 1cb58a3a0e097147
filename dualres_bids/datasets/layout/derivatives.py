"""The top-level files of the output dataset, and links to its sources."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...errors import OutputError
from ...files import write_bytes, write_text
from ...text import to_json
from ...version import full_version
from . import container
from .index import description

#: This program's name in a dataset's description.
NAME = "dualres-bids"
#: The lines of an output's .bidsignore. Statistic maps and the contrast entity are a draft of BIDS
#: (BEP041), and reports are outside it. Nor has BIDS names for the preprocessing's files, which
#: follow fMRIPrep's. Masks and label maps, which it does have, are also written without that
#: entity.
_IGNORED = (
    *("*_contrast-*", "*.html", "figures", "logs", "group.tsv"),
    *("*_boldref.*", "*_timeseries.*", "*_xfm.*", "*.pdf", "dicom"),
)
#: Folders that belong to fMRIPrep's output, and the one that we make in a work folder.
_RESERVED_FOLDERS = ("sub-", "logs", "sourcedata", "dualres_bids")
#: The README of an output dataset.
_README = f"""\
Derivatives of {NAME}: high- and standard-resolution fMRI maps fused by a Gaussian-process model.
Open a subject's HTML report first, and read its warnings. Each map has a JSON sidecar.
This is research software, not a medical device.
"""


def is_our_dataset(root: Path) -> bool:
    """Whether this program wrote the dataset in ``root``."""
    programs = description(root).get("GeneratedBy")
    return isinstance(programs, list) and any(
        isinstance(program, dict) and program.get("Name") == NAME for program in programs[:1]
    )


def check_output(output: Path, inputs: Sequence[Path]) -> None:
    """Refuse a folder in which writing would touch an input or another dataset."""
    for root in inputs:
        # fMRIPrep may have written its subjects straight into a folder of derivatives.
        is_derivatives = root.name == "derivatives"
        is_beside_subjects = output.parent == root and not output.name.startswith(_RESERVED_FOLDERS)
        in_derivatives = output.is_relative_to(root / "derivatives")
        is_allowed = in_derivatives or (is_derivatives and is_beside_subjects)
        if output.is_relative_to(root) and not is_allowed:
            suggested = (root if is_derivatives else root / "derivatives") / NAME
            raise OutputError.at(
                output,
                f"this is, or lies in, the input {root}; choose another folder, such as "
                f"{suggested}.",
            )
    if (output / "dataset_description.json").exists() and not is_our_dataset(output):
        raise OutputError.at(output, "it holds another dataset; choose an empty or new folder.")


def describe_dataset(
    output: Path, inputs: Sequence[Path], called: Mapping[Path, str] | None = None
) -> dict[Path, str]:
    """Write the top-level files, and return the name under which each input is linked.

    That name is what the user ``called`` the input, or else its folder's name.
    """
    links = dict(description(output).get("DatasetLinks", {}))
    link_names = {}
    for root in inputs:
        name = re.sub(r"[^A-Za-z0-9_-]", "", (called or {}).get(root, root.name)) or "source"
        while links.setdefault(name, root.as_uri()) != root.as_uri():
            name += "_"
        link_names[root] = name
    program: dict[str, object] = {"Name": NAME, "Version": full_version()}
    if image := container.described():
        program["Container"] = image
    content = {
        "Name": "Dual-resolution activation maps",
        **description(output),
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [program],
        "SourceDatasets": [{"URL": link} for link in links.values()],
        "DatasetLinks": links,
    }
    write_bytes(output / "dataset_description.json", to_json(content))
    ignore = output / ".bidsignore"
    lines = ignore.read_text(errors="replace").splitlines() if ignore.exists() else []
    if missing := [line for line in _IGNORED if line not in lines]:
        write_text(ignore, "\n".join([*lines, *missing, ""]))
    if not (output / "README").exists():
        write_text(output / "README", _README)
    return link_names


def bids_uri(path: Path, links: Mapping[Path, str]) -> str:
    """A BIDS URI of a file in one of the linked datasets, or else a file URI."""
    for root in sorted(links, key=lambda root: -len(root.parts)):
        if path.is_relative_to(root):
            return f"bids:{links[root]}:{path.relative_to(root).as_posix()}"
    return path.absolute().as_uri()
