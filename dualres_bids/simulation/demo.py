"""Simulated data to try the product on: a raw dataset, or one patient's files from the scanner."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import OutputError
from ..files import write_bytes, write_text, writing
from ..geometry.grids import Array
from ..text import read_json, to_json, to_tsv
from ..version import full_version
from .patient import PARTS, Patient
from .scanner import REPETITION_SECONDS, RunProtocol, draw_head_motion, save_image


@dataclass(frozen=True)
class _AnatomicalScan:
    """The ``ending`` of an image's BIDS name, its voxel ``edges``, and the head's motion.

    The head has ``moved`` by up to so many millimetres and degrees since the first image.
    """

    ending: str
    edges: tuple[float, float, float]
    moved: float


NAME = "dualres-bids demo (simulated)"
_PROTOCOLS = {
    "fine": RunProtocol((2.6, 2.6, 2.8), 42.0, 72, unsteady=0),
    "coarse": RunProtocol((3.8, 3.8, 4.0), 60.0, 72, unsteady=0),
}
#: The dataset's runs have three blocks and not four, since it is fitted while the user waits.
_FEWER_VOLUMES = 56
#: At the start of a run the head lies up to so many millimetres and degrees off the anatomy.
_MOST_OFFSET = 2.5
#: The anatomical images, by the kinds that `Patient.scan` knows.
_ANATOMY = {
    "T1w": _AnatomicalScan("T1w", (1.5, 1.5, 1.5), 0.0),
    "contrast": _AnatomicalScan("ce-gad_T1w", (1.5, 1.5, 1.5), 3.0),
    "FLAIR": _AnatomicalScan("FLAIR", (1.5, 1.5, 3.0), 3.0),
}
#: Each task's condition.
_CONDITIONS = {"reading": "sentences", "hand": "fingers"}
#: By the patients' labels, the app's --function.
FUNCTIONS = {"01": ["sentences=language", "fingers=right-hand"], "02": ["sentences=language"]}
#: What the demo of earlier releases wrote. Those maps would be preferred to the raw runs.
_OUTDATED = (
    "anat/sub-0[12]_desc-preproc_T1w.*",
    "anat/sub-0[12]_label-lesion_mask.*",
    "func/sub-0[12]_task-reading_acq-*_space-T1w_contrast-sentences_stat-z_statmap.nii.gz",
)


def _head_positions(rng: np.random.Generator, volumes: int) -> Array:
    return rng.uniform(-_MOST_OFFSET, _MOST_OFFSET, 6) + draw_head_motion(rng, volumes)


def _write_subject(folder: Path, left: bool, rng: np.random.Generator) -> None:
    """The patient with a tumour on the left does both tasks, and has three anatomical images."""
    patient = Patient.draw(rng, left)
    name = folder.name
    for kind in _ANATOMY if left else ["T1w"]:
        scan = _ANATOMY[kind]
        image, lesion = patient.scan(kind, scan.edges, rng, scan.moved)
        save_image(folder / f"anat/{name}_{scan.ending}.nii.gz", image.data, image.affine)
    # The lesion is drawn on the last of them.
    save_image(folder / f"anat/{name}_label-lesion_roi.nii.gz", lesion, image.affine)
    write_bytes(folder / f"anat/{name}_label-lesion_roi.tsv", _table_of_parts())
    for task in _CONDITIONS if left else ["reading"]:
        head = patient.doing(task, rng)
        for acq, usual in _PROTOCOLS.items():
            protocol = replace(usual, volumes=_FEWER_VOLUMES)
            positions = _head_positions(rng, protocol.volumes)
            stem = folder / f"func/{name}_task-{task}_acq-{acq}"
            protocol.write(stem, head, positions, rng, _CONDITIONS[task])


def _table_of_parts() -> bytes:
    return to_tsv(["index", "name"], ({"index": k, "name": name} for k, name in PARTS.items()))


def write_dataset(root: Path, seed: int = 0) -> Path:
    """Write two patients, whose tumour and language are on the left and on the right."""
    description = root / "dataset_description.json"
    is_earlier_demo = description.exists() and read_json(description).get("Name") == NAME
    if any(root.glob("*")) and not is_earlier_demo:
        raise OutputError.at(root, "it holds other files; choose a new folder for the demo.")
    with writing(root):
        for path in [path for name in _OUTDATED for path in root.glob(f"sub-0[12]/{name}")]:
            path.unlink()
    makers = [{"Name": "dualres demo", "Version": full_version()}]
    content = {"Name": NAME, "BIDSVersion": "1.10.0", "DatasetType": "raw"}
    write_bytes(description, to_json({**content, "GeneratedBy": makers}))
    write_text(root / ".bidsignore", "*_roi.nii.gz\n*_roi.tsv\n")
    write_text(root / "README", "Simulated from the ICBM 152 template. No real person is shown.\n")
    for number in (1, 2):
        rng = np.random.default_rng([seed, number])
        _write_subject(root / f"sub-{number:02d}", left=number == 1, rng=rng)
    return root


def write_scanner_files(folder: Path, seed: int = 0) -> Path:
    """Write a patient's anatomy and two tasks as DICOM, and a lesion as drawn on the FLAIR."""
    from .dicom import visit, write_series  # pydicom is slow to import.

    if any(folder.glob("*")):
        raise OutputError.at(folder, "it holds other files; choose a new folder for the demo.")
    rng = np.random.default_rng([seed, 1])
    shared = visit("Simulated^Patient", "DEMO")
    patient = Patient.draw(rng)
    scans = {
        kind: patient.scan(kind, scan.edges, rng, scan.moved) for kind, scan in _ANATOMY.items()
    }
    images = {kind: (image.data, image.affine) for kind, (image, _) in scans.items()}
    series = {"t1w": images["T1w"]}
    for task in _CONDITIONS:
        head = patient.doing(task, rng)
        for acq, protocol in _PROTOCOLS.items():
            positions = _head_positions(rng, protocol.volumes)
            series[f"{task}_{acq}"] = protocol.record(head, positions, rng)
    series |= {"flair": images["FLAIR"], "t1w_gad": images["contrast"]}
    for number, (name, (data, affine)) in enumerate(series.items(), start=1):
        # Scanners store axial slices with the nose at the top, and the patient's left on the right.
        flip = np.diag([-1.0, -1, 1, 1])
        flip[:2, 3] = np.array(data.shape[:2]) - 1
        timing = {"RepetitionTime": 1000 * REPETITION_SECONDS} if data.ndim > 3 else {}
        attributes = {"SeriesNumber": number, "ProtocolName": name, **timing}
        write_series(folder / name, shared, data[::-1, ::-1], affine @ flip, **attributes)
    flair, lesion = scans["FLAIR"]
    save_image(folder / "lesion.nii.gz", lesion, flair.affine)
    write_bytes(folder / "lesion.tsv", _table_of_parts())
    return folder
