"""Real BOLD runs of several people, realigned and masked, for validation.

`more_folder` holds the trees of OpenNFT/pyOpenNFT, jeffmacinnes/pyneal-tutorial and
neuroimagem-pucrs/rtfmri_demo, by those names.
"""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation

# name: person, TR in seconds, volumes before the steady state, source
RUNS = {
    **{
        f"repeats-{n}": ("repeats", 2.0, 0, f"repeats/sub-01/func/sub-01_task-objects_run-{n}_")
        for n in (1, 2, 3, 4)
    },
    "localizer": ("forrest", 2.0, 0, "localizer/"),
    "opennft": ("opennft", 1.97, 0, "pyOpenNFT/tests/data/third_test/*"),
    "ge": ("pyneal", 1.0, 4, "pyneal-tutorial/GE_demo/scanner/p1/e123/s1925/*"),
    "siemens-3mm": ("pyneal", 1.0, 0, "pyneal-tutorial/Siemens_demo/scanner/data/*_000013_*"),
    "siemens-2mm": ("pyneal", 0.8, 8, "pyneal-tutorial/Siemens_demo/scanner/data/*_000015_*"),
    "philips-1": ("philips", 1.0, 5, "pyneal-tutorial/Philips_demo/scanner/*/0001/*.par"),
    "philips-2": ("philips", 2.0, 2, "pyneal-tutorial/Philips_demo/scanner/*/0002/*.par"),
    "hands": ("hands", 2.0, 3, "rtfmri_demo/Demo_codes/data/without_movement/*"),
    "moving": ("hands", 2.0, 3, "rtfmri_demo/Demo_codes/data/with_movement/*"),
}
#: The Philips runs hold a motor task whose timing is not documented; these onsets fit it.
PHILIPS = {"philips-1": 16, "philips-2": 17}
#: When each hand's blocks of 15 s start. The left hand's were inferred from the run itself.
HANDS = {"right": (6, 36, 66, 96, 186, 216), "left": (36, 66, 126, 156, 186, 246)}


@dataclass(frozen=True)
class Bold:
    """Onsets count from the first volume kept. `motion` is three shifts in mm and a rotation
    vector in degrees, along the voxel axes and about the grid's centre."""

    name: str
    person: str
    series: np.ndarray
    affine: np.ndarray
    mask: np.ndarray
    tr: float
    events: pd.DataFrame | None
    motion: np.ndarray


def load(name, data_folder, more_folder, cache_folder):
    person, tr, *_ = RUNS[name]
    cache = Path(cache_folder, f"{name}.npz")
    if not cache.exists():
        cache.parent.mkdir(parents=True, exist_ok=True)
        partial = cache.with_suffix(".partial.npz")
        np.savez(partial, **_prepare(name, Path(data_folder), Path(more_folder)))
        partial.replace(cache)
    with np.load(cache) as arrays:
        return Bold(name, person, tr=tr, events=events_of(name, data_folder), **arrays)


def anatomy(name, data, more):
    """The T1w image of a run's session, and its affine."""
    if name.startswith("repeats"):
        image = nib.load(data / "repeats/sub-01/anat/sub-01_T1w.nii.gz")
        return image.get_fdata(dtype=np.float32), image.affine
    series = "GE_demo/scanner/p1/e123/s1923/*" if name == "ge" else "Siemens_demo/*/data/*_000017_*"
    values, affine = _read_dicom(sorted(more.glob(f"pyneal-tutorial/{series}")))
    return values.astype(np.float32), affine


def events_of(name, data):
    """A run's events, with onsets that count from the first volume that `read` keeps."""
    if name in PHILIPS:
        onsets = PHILIPS[name] + 30.0 * np.arange(-1, 6)
        return pd.DataFrame({"onset": onsets, "duration": 15.0, "trial_type": "move"})
    if name == "opennft":
        onsets = 29.55 + 39.4 * np.arange(7)
        return pd.DataFrame({"onset": onsets, "duration": 19.7, "trial_type": "regulate"})
    if RUNS[name][0] == "hands":
        _, tr, unsteady, _ = RUNS[name]
        rows = [(at - unsteady * tr, 15.0, hand) for hand, own in HANDS.items() for at in own]
        return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
    if name.startswith(("repeats", "localizer")):
        table = pd.read_table(Path(data, RUNS[name][3] + "events.tsv"))
        return table[["onset", "duration", "trial_type"]]
    return None


def _prepare(name, data, more):
    series, affine = read(name, data, more)
    first = read("repeats-1", data, more)[0] if name.startswith("repeats") else series
    sizes = nib.affines.voxel_sizes(affine)
    series, motion, seen = _realign(series, first.mean(axis=3), sizes)
    if name.startswith("repeats"):
        # The z maps were made before ten columns were cropped from one side and six from the other.
        z = nib.load(data / "repeats-z/all_run-1_fine.nii.gz")
        series = np.pad(series, [(10, 6), (0, 0), (0, 0), (0, 0)])
        affine, mask = z.affine, z.get_fdata() != 0
    else:
        mask = _brain(series.mean(axis=3), sizes) & seen
    return {"series": series, "affine": affine, "mask": mask, "motion": motion}


def read(name, data, more):
    """A run's steady volumes as they were scanned, and its affine."""
    *_, unsteady, source = RUNS[name]
    if name.startswith(("repeats", "localizer")):
        image = nib.load(data / f"{source}bold.nii.gz")
        series, affine = image.get_fdata(), image.affine
    elif files := sorted(more.glob(source)):
        series, affine = (_read_par if source.endswith(".par") else _read_dicom)(files)
    else:
        raise FileNotFoundError(more / source)
    return series[..., unsteady:].astype(np.float32), affine


def convert(files, stem):
    """Write a series of DICOM ``files`` as ``stem``.nii, with its sidecar."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            # One slice of the GE motor session has other dates, and would count as its own series.
            Path(folder, file.name).write_bytes(file.read_bytes().replace(b"19990101", b"20150101"))
        options = ["-g", "i", "-z", "n", "-w", "1", "-f", stem.name, "-o", stem.parent]
        subprocess.run([dcm2niix.bin, *options, folder], check=True, capture_output=True)


def _read_dicom(files):
    with tempfile.TemporaryDirectory() as folder:
        convert(files, Path(folder, "bold"))
        image = nib.load(Path(folder, "bold.nii"), mmap=False)
        return image.get_fdata(), image.affine


def _read_par(files):
    # Each file has a phase and a magnitude volume, and its geometry only in the slices' rows.
    images = [nib.parrec.load(file, permit_truncated=True, scaling="fp") for file in files]
    header = images[0].header
    header.general_info["angulation"] = header.image_defs["image angulation"][0]
    header.general_info["off_center"] = header.image_defs["image offcentre"].mean(axis=0)
    series = np.stack([image.get_fdata()[..., 1] for image in images], axis=3)
    return series, header.get_affine("scanner")


def _realign(series, reference, sizes):
    """Rigid Gauss-Newton with a free gain. Also returns the voxels that never left the image."""
    centre = (np.array(reference.shape) - 1) / 2
    grid = (np.indices(reference.shape).reshape(3, -1).T - centre) * sizes
    target = ndimage.gaussian_filter(reference, 2 / sizes)
    head = np.flatnonzero(ndimage.binary_erosion(target > target.mean() / 2))
    head = np.sort(np.random.default_rng(0).permutation(head)[:15000])
    slope = np.stack(np.gradient(target, *sizes), axis=3).reshape(-1, 3)[head]
    jacobian = np.column_stack([slope, np.cross(grid[head], slope), target.ravel()[head]])
    rotation, shift = Rotation.identity(), np.zeros(3)
    aligned, motion, seen = np.empty_like(series), [], True

    def sample(spline, points):
        at = (points @ rotation.as_matrix().T + shift) / sizes + centre
        values = ndimage.map_coordinates(spline, at.T, mode="mirror", prefilter=False)
        return values, (centre - np.abs(at - centre)).min(axis=1)

    for t, volume in enumerate(np.moveaxis(series, 3, 0)):
        smooth = ndimage.spline_filter(ndimage.gaussian_filter(volume, 2 / sizes))
        for _ in range(30):
            values, depth = sample(smooth, grid[head])
            weighted = jacobian.T * depth.clip(0, 1)
            fit = np.linalg.solve(weighted @ jacobian, weighted @ values)
            step = -fit[:6] / fit[6]
            shift = shift + rotation.apply(step[:3])
            rotation = rotation * Rotation.from_rotvec(step[3:])
            if np.abs(step[:3]).max() + 50 * np.abs(step[3:]).max() < 0.005:
                break
        values, depth = sample(ndimage.spline_filter(volume), grid)
        aligned[..., t] = values.reshape(volume.shape)
        motion.append([*shift, *rotation.as_rotvec(degrees=True)])
        seen &= depth.reshape(volume.shape) > -0.25
    return aligned, np.array(motion), seen


def _brain(mean, sizes):
    """The largest bright part that survives an opening of 6 mm, with its holes filled."""
    bright = mean > 0.5 * np.median(mean[mean > mean.mean()])
    labels, _ = ndimage.label(ndimage.distance_transform_edt(bright, sizes) > 6)
    core = labels == np.bincount(labels[labels > 0]).argmax()
    brain = bright & (ndimage.distance_transform_edt(~core, sizes) < 8)
    return ndimage.binary_fill_holes(brain, ndimage.generate_binary_structure(2, 1)[..., None])
