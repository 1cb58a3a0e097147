"""What an exam's files hold, as one subject of a raw BIDS dataset."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..datasets.design.readouts import POLARITY_GUESSED
from ..datasets.layout.index import description
from ..datasets.layout.paths import lesion_in_dataset, sidecar
from ..files import write_bytes, write_text
from ..text import to_json, to_tsv
from ..version import full_version
from .converted import ConvertedImage
from .exam import Exam, Opposed, OpposedImage, TaskRun

#: Each file's content, or the file that has it, by its path below the dataset.
Contents = dict[str, Path | bytes]
#: The README of an imported dataset.
_README = """\
Functional MRI for presurgical mapping, converted from DICOM by dcm2niix and sorted by dualres-bids.
The folder sourcedata lists what became of each series. The anatomical images still show the face.
"""


def _image_files(stem: str, image: ConvertedImage, **more: object) -> Contents:
    """An image and its sidecar, which gets ``more`` keys."""
    keys = {key: value for key, value in image.keys.items() if key != "BidsGuess"}
    return {f"{stem}.nii": image.path, str(sidecar(Path(f"{stem}.nii"))): to_json(keys | more)}


def stem_of_run(subject: str, run: TaskRun) -> str:
    """The start of a run's names. It has the series' number, and so outlasts a new series."""
    size = f"{run.scan.image.edge:.1f}".replace(".", "p")
    direction = f"_dir-{run.direction}" if run.direction else ""
    return (
        f"sub-{subject}_task-{run.task.label}_acq-{size}mm{direction}_run-{run.scan.series.label}"
    )


def _run_files(subject: str, run: TaskRun, fields: Sequence[str]) -> Iterator[Contents]:
    """A run's images and events. ``fields`` are the identifiers of the field maps for it."""
    stem = f"sub-{subject}/func/{stem_of_run(subject, run)}"
    events = run.task.events
    keys: dict[str, object] = {"TaskName": run.task.name or run.task.label}
    if fields:
        keys["B0FieldSource"] = list(fields)
    echoes = sorted(
        (image for image in run.scan.images if image.shape == run.scan.image.shape),
        key=lambda image: str(image.keys.get("EchoNumber")),
    )
    is_multi_echo = len(echoes) > 1
    for number, image in enumerate(echoes, start=1):
        echo = f"_echo-{number}" if is_multi_echo else ""
        yield _image_files(f"{stem}{echo}_bold", image, **keys)
    if run.single_band and not is_multi_echo:
        yield _image_files(f"{stem}_sbref", run.single_band.image, **keys)
    columns = {
        "onset": events.onsets,
        "duration": events.durations,
        "trial_type": events.conditions,
    }
    if set(events.amplitudes) != {1}:
        columns["modulation"] = events.amplitudes
    rows = sorted(zip(*columns.values(), strict=True))
    table = to_tsv(list(columns), (dict(zip(columns, row, strict=True)) for row in rows))
    yield {f"{stem}_events.tsv": table}


def _identifier(exam: Exam, pair: Opposed) -> str:
    """The B0FieldIdentifier of a ``pair``. BIDS has one for each estimate of the field."""
    return f"opposed{pair.label}" if len(exam.opposed) > 1 else "opposed"


def _encoding(opposed: OpposedImage) -> dict[str, object]:
    """The keys that BIDS requires of an image, where dcm2niix has only an axis and an estimate."""
    keys = opposed.image.keys
    missing = dict[str, object]()
    if "TotalReadoutTime" not in keys:
        missing["TotalReadoutTime"] = keys["EstimatedTotalReadoutTime"]
    if "PhaseEncodingDirection" not in keys:
        sign = "-" if opposed.direction in ("AP", "LR", "reverse") else ""
        missing |= {
            "PhaseEncodingDirection": f"{keys['PhaseEncodingAxis']}{sign}",
            POLARITY_GUESSED: True,
        }
    return missing


def _contents(exam: Exam, subject: str) -> Iterator[Contents]:
    fmap = f"sub-{subject}/fmap/sub-{subject}"
    for name, scan in exam.anatomical_files(subject).items():
        yield _image_files(f"sub-{subject}/anat/{name.removesuffix('.nii')}", scan.image)
    if exam.lesion:
        yield {lesion_in_dataset(subject): exam.lesion.outline.to_nifti()}
    for label, parts in exam.fields.items():
        for suffix, image in parts.items():
            units = {"Units": "arbitrary"} if suffix.startswith("phase") else {}
            yield _image_files(
                f"{fmap}_run-{label}_{suffix}", image, B0FieldIdentifier=f"field{label}", **units
            )
    for pair in exam.opposed:
        for opposed in pair.images:
            stem = f"{fmap}_dir-{opposed.direction}_run-{opposed.scan.series.label}_epi"
            yield _image_files(
                stem, opposed.image, B0FieldIdentifier=_identifier(exam, pair), **_encoding(opposed)
            )
    for run in exam.runs:
        identifiers = [f"field{label}" for label in exam.fields]
        identifiers += [_identifier(exam, pair) for pair in run.opposed]
        yield from _run_files(subject, run, identifiers)


def describe_raw_dataset(root: Path) -> None:
    """Write those top-level files that are not there yet."""
    if not description(root):
        makers = [{"Name": "dualres import", "Version": full_version()}]
        content = {"Name": "Presurgical mapping", "BIDSVersion": "1.10.0", "DatasetType": "raw"}
        write_bytes(root / "dataset_description.json", to_json(content | {"GeneratedBy": makers}))
    if not any(root.glob("README*")):
        write_text(root / "README", _README)
    ignored = root / ".bidsignore"  # Raw BIDS has no name for a lesion.
    lines = ignored.read_text(errors="replace").splitlines() if ignored.exists() else []
    if "*_roi.nii.gz" not in lines:
        write_text(ignored, "\n".join([*lines, "*_roi.nii.gz", ""]))


def contents_of(exam: Exam, subject: str) -> Contents:
    """The subject's files."""
    return {name: content for part in _contents(exam, subject) for name, content in part.items()}
