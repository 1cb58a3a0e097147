"""``dualres send``: an export to an archive, after a person has looked at it."""

import argparse
from collections import Counter
from pathlib import Path

from ..datasets.layout.names import export_folder, fits_of
from ..errors import DataError, TransferError
from ..steps.overview import failures_of
from .arguments import adder, number, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of ``dualres send``."""
    parser.epilog = "Look at the report first. The objects name the patient, and are not encrypted."
    add = adder(parser)
    add("export", "EXPORT", "the folder of an export, or the output of `dualres exam`")
    add("--to", "AET@HOST:PORT", "the archive's title and address", str, required=True)
    add("--from", "AET", "our own title (default: DUALRES)", str, default="DUALRES", dest="caller")
    text = "how long to wait for each answer (default: 60)"
    add("--timeout", "SECONDS", text, positive(number), default=60.0)
    parser.set_defaults(handler=send_export)


def _folder(given: Path) -> Path:
    """The one export in ``given``, unless the app's fits have changed since it was made."""
    own = sorted(given.glob("dicom/sub-*"))
    if own[1:]:
        raise DataError.at(given, f"it has {len(own)} patients' exports; give one in its dicom.")
    folder = own[0] if own else given
    subject, made = folder.parent.parent / folder.name, list(folder.glob("report/*.dcm"))
    fits = fits_of(subject) if made and export_folder(subject) == folder else []
    if any(names.path("summary").stat().st_mtime > made[0].stat().st_mtime for names in fits):
        raise DataError.at(
            folder, "a fit or its threshold has changed since this export; run `dualres export`."
        )
    if fits and {names.path("fit").name for names in fits} <= set(failures_of(subject).outdated):
        raise DataError.at(
            folder, "the latest run failed, so this export is of an earlier one; see the report."
        )
    return folder


def send_export(args: argparse.Namespace) -> None:
    """Send, with a line for each object."""
    from ..images.dicom.destination import exported_files  # pydicom is slow to import.
    from ..images.dicom.privacy import discreetly, silenced
    from ..images.dicom.sending import Archive, Fate, checked_title, send

    archive, caller = Archive.parse(args.to), checked_title(args.caller, "--from")
    folder, counts, warned = _folder(args.export), Counter[Fate](), list[Path]()

    def report(path: Path, fate: Fate, reason: str) -> None:
        counts[fate] += 1
        warned.extend([path] if reason and fate is Fate.STORED else [])
        words = f"{fate.value} ({reason})" if reason else fate.value
        print(f"{path.relative_to(folder)}: {words}", flush=True)

    with discreetly("The export"):
        files = exported_files(folder)
    with silenced():
        send(files, archive, caller, args.timeout, report)
    if counts[Fate.STORED] == len(files):
        caveat = f" It warned of {len(warned)}, as listed." if warned else ""
        print(f"All {len(files)} objects were stored in {archive}.{caveat}")
        return
    tally = ", ".join(f"{counts[fate]} {fate.value}" for fate in Fate if counts[fate])
    lost = counts[Fate.UNKNOWN] or counts[Fate.UNSENT]
    remedy = (
        "the connection was lost or timed out, so send it again"
        if lost
        else "have it take the rest"
    )
    raise TransferError.at(
        archive,
        f"it does not have the whole export ({tally}, as listed); {remedy}. An object that is sent "
        "twice keeps its UID. Do not use a series that arrived in part.",
    )
