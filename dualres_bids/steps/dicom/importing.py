"""Open the scanner's files: sort them into series, and convert each."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...errors import OutputError
from ...files import scratch, writing
from ...images.dicom.privacy import Identifiers, hiding_identifiers
from ...resources import usable_cpus, workers_for
from ...scanner import listing
from ...scanner.attributes import read_attributes
from ...scanner.inventory import Inventory, SeriesFiles, take_inventory
from ...scanner.kinds import ConvertedSeries, scans_of
from ...scanner.protocol import Protocol
from ...scanner.unpacking import folder_of, list_files

Warn = Callable[[Iterable[str]], None]


@dataclass(frozen=True)
class ConvertedFiles:
    """The ``inventory`` of the scanner's files, and its series converted as ``scans``.

    ``identifiers`` has the patient's identifiers, which no message may show.
    """

    inventory: Inventory
    scans: list[ConvertedSeries]
    identifiers: Identifiers


@dataclass(frozen=True)
class ImportSettings:
    """How the files are read. A person may have confirmed that they are of ``one_patient``.

    If other processes read the headers, this one calls ``meanwhile`` while it waits.
    """

    protocol: Protocol | None = None
    one_patient: bool = False
    threads: int | None = None
    mem_gb: float | None = None
    meanwhile: Callable[[], None] = lambda: None


@contextmanager
def converted_files(
    scanner: Path,
    work: Path,
    reading: ImportSettings,
    warn: Warn,
    check: Callable[[list[SeriesFiles]], None],
) -> Iterator[ConvertedFiles]:
    """Sort the files in ``scanner`` into series, and convert those into the folder ``work``.

    The series must first pass the ``check``. No error that leaves here identifies the patient.
    """
    store = work / "series"
    unpacked = work / "unpacked"
    with hiding_identifiers("The scanner's folder") as identifiers, writing(work):
        shutil.rmtree(unpacked, ignore_errors=True)  # A killed run may have left it.
        for folder in (store, unpacked):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            items = list_files(scanner, unpacked)
            glances = read_attributes(items, usable_cpus(reading.threads), reading.meanwhile)
            overrides = reading.protocol.overrides if reading.protocol else {}
            apart = [number for number, override in overrides.items() if override.apart]
            inventory = take_inventory(
                scanner, items, glances, identifiers, reading.one_patient, apart
            )
            check(inventory.series)
            damaged = (identifiers.hidden(item.name) for item in inventory.damaged)
            warn(f"{name} is damaged, and is passed over." for name in damaged)
            with workers_for(reading.threads) as workers:
                scans = scans_of(
                    inventory.series, reading.protocol, store, identifiers, workers, reading.mem_gb
                )
            yield ConvertedFiles(inventory, scans, identifiers)
        finally:
            shutil.rmtree(unpacked, ignore_errors=True)


def draft_protocol(scanner: Path, reading: ImportSettings, warn: Warn) -> str:
    """The list of the series, with a draft of their protocol."""
    with scratch() as work, converted_files(scanner, work, reading, warn, lambda _: None) as files:
        return listing.draft(files.scans)


def require_apart(scanner: Path, *outputs: Path) -> None:
    """Refuse to write among the scanner's files."""
    source = folder_of(scanner).resolve()
    if any(output.resolve().is_relative_to(source) for output in outputs):
        raise OutputError("The output lies in the scanner's folder; choose one outside it.")
