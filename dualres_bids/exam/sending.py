"""Send an export to an archive, if it is current."""

from collections import Counter
from pathlib import Path

from ..errors import TransferError
from ..images.dicom.privacy import silenced
from ..images.dicom.sending import Archive, Fate, checked_title, send
from .console import Console
from .export_check import CheckedExport, current_export, export_in


def _success_words(verdict: CheckedExport, archive: Archive, warning_count: int) -> str:
    sentences = [f"All {len(verdict.files)} objects were stored in {archive}."]
    if warning_count:
        sentences.append(f"It warned of {warning_count}, as listed.")
    if verdict.record:
        sentences.append(f"They are revision {verdict.record.revision}.")
    sentences.append(verdict.approval)
    if not verdict.checked:
        sentences.append("We could not check whether they are current.")
    return " ".join(sentences)


def _incomplete_transfer(archive: Archive, counts: Counter[Fate]) -> TransferError:
    tally = ", ".join(f"{counts[fate]} {fate.value}" for fate in Fate if counts[fate])
    if counts[Fate.UNKNOWN] or counts[Fate.UNSENT]:
        remedy = "the connection was lost or timed out, so send it again"
    else:
        remedy = "have it take the rest"
    return TransferError.at(
        archive,
        f"it does not have the whole export ({tally}, as listed); {remedy}. An object that is sent "
        "twice keeps its UID. Do not use a series that arrived in part.",
    )


def send_export(given: Path, to: str, caller: str, timeout: float, console: Console) -> None:
    """Send the export in the folder ``given``, and print a line for each object.

    ``to`` is the archive as AET@HOST:PORT, and ``caller`` is our AE title. ``timeout`` is in
    seconds for each object. Unless the archive stores them all, this raises `TransferError`.
    """
    archive = Archive.parse(to)
    caller = checked_title(caller, "--from")
    export = export_in(given)
    counts = Counter[Fate]()
    stored_with_warning: list[Path] = []

    def report(path: Path, fate: Fate, reason: str) -> None:
        counts[fate] += 1
        if reason and fate is Fate.STORED:
            stored_with_warning.append(path)
        words = f"{fate.value} ({reason})" if reason else fate.value
        console.say(f"{path.relative_to(export)}: {words}")

    with current_export(export, console) as verdict, silenced():
        send(verdict.files, archive, caller, timeout, report)
    if counts[Fate.STORED] != len(verdict.files):
        raise _incomplete_transfer(archive, counts)
    console.say(_success_words(verdict, archive, len(stored_with_warning)))
