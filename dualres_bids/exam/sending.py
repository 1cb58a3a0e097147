"""Send an export to an archive, if it is current."""

from collections import Counter
from pathlib import Path

from ..errors import TransferError
from ..images.dicom.privacy import silenced
from ..images.dicom.sending import Archive, Fate, checked_title, send
from .checking import current_export, export_in
from .console import Console


def send_export(given: Path, to: str, caller: str, timeout: float, console: Console) -> None:
    """Send the export in the folder ``given``, with a line for each object."""
    archive = Archive.parse(to)
    caller = checked_title(caller, "--from")
    export = export_in(given)
    counts = Counter[Fate]()
    warned = list[Path]()

    def report(path: Path, fate: Fate, reason: str) -> None:
        counts[fate] += 1
        warned.extend([path] if reason and fate is Fate.STORED else [])
        words = f"{fate.value} ({reason})" if reason else fate.value
        console.say(f"{path.relative_to(export)}: {words}")

    with current_export(export, console) as verdict, silenced():
        send(verdict.files, archive, caller, timeout, report)
    if counts[Fate.STORED] == len(verdict.files):
        sentences = [f"All {len(verdict.files)} objects were stored in {archive}."]
        if warned:
            sentences.append(f"It warned of {len(warned)}, as listed.")
        if verdict.basis:
            sentences.append(f"They are revision {verdict.basis.revision}.")
        sentences.append(verdict.approval)
        if not verdict.checked:
            sentences.append("We could not check whether they are current.")
        console.say(" ".join(sentences))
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
