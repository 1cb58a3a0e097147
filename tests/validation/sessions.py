"""Whole sessions in which a run failed, from the raw files to the export."""

import shutil
import tarfile
from functools import partial
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from dualres_bids.clinical.labels import ACTIVATED
from dualres_bids.datasets.design.confounds import read_motion
from dualres_bids.datasets.design.contrasts import expression_of
from dualres_bids.geometry.grids import apply_affine
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.reports.fit.studies import markdown
from tests import synthetic as syn

from . import bold
from .cases import CONTRASTS
from .fits import in_folders
from .preprocessed import asleep

GE = "rtfmri_demo/Demo_codes/data"
#: Each session's runs in their order. A repeat is a number, or that with its fault and the share
#: of the run after which that begins.
SESSIONS = {
    "GE, the still run first": ("without_movement", "with_movement"),
    "GE, the moving run first": ("with_movement", "without_movement"),
    "repeats, moving in run 1": ((1, "motion", 0), 2, 3, 4),
    "repeats, asleep in run 1": ((1, "sleep", 0), 2, 3, 4),
    "two repeats, asleep in the first": ((1, "sleep", 0), 3),
    "two repeats, moving in the second": (3, (4, "motion", 0)),
    "two repeats, asleep in the last third of the first": ((1, "sleep", 2 / 3), 3),
    "two repeats, moving in the last third of the first": ((1, "motion", 2 / 3), 3),
}


def _shaken(series, affine, motion, start):
    """The series of a head that moves as in another run, each slice at its own time."""
    moved, shape = series.copy(), series.shape[:3]
    centre = apply_affine(affine, (np.array(shape) - 1) / 2)
    for k in range(int(start * series.shape[3]), series.shape[3]):
        now, soon = motion[k % len(motion)], motion[(k + 1) % len(motion)]
        for first, position in enumerate((now, (now + soon) / 2)):
            matrix = np.linalg.inv(affine) @ rigid_matrix(position, centre) @ affine
            whole = ndimage.affine_transform(series[..., k], matrix, order=1)
            moved[:, :, first::2, k] = whole[:, :, first::2]
    return moved


def _write_repeats(runs, root, library):
    source = library.data / "repeats"
    shutil.copytree(source / "sub-01/anat", root / "sub-01/anat", copy_function=shutil.copyfile)
    for run in runs:
        number, fault, start = run if isinstance(run, tuple) else (run, None, 0)
        stem = f"sub-01/func/sub-01_task-objects_run-{number}"
        image = nib.load(source / f"{stem}_bold.nii.gz")
        series = image.get_fdata(dtype=np.float32)
        if fault == "sleep":
            series = asleep(series, pd.read_table(source / f"{stem}_events.tsv"), 2.0, start)
        elif fault == "motion":
            motion = read_motion(next(library.cache.glob("preprocessed/moving/*.tsv")))
            series = _shaken(series, image.affine, motion, start)
        syn.save(syn.image_of(series, image.affine), root / f"{stem}_bold.nii")
        for ending in ("bold.json", "events.tsv"):
            shutil.copyfile(source / f"{stem}_{ending}", root / f"{stem}_{ending}")
    with tarfile.open(source / "sourcedata/T1w_dicom.tar.xz") as archive:
        archive.extractall(root.parent, filter="data")
    contrasts = [f"{name}={expression_of(weights)}" for name, weights in CONTRASTS.items()]
    return ["--dicom", root.parent / "T1w", "--contrast", *contrasts]


def write_ge(runs, root, library):
    source = library.more / GE
    bold.convert(sorted(source.glob("localizer/*")), root / "sub-01/anat/sub-01_T1w")
    for k, name in enumerate(runs, start=1):
        stem = root / f"sub-01/func/sub-01_task-hands_run-{k}_bold"
        bold.convert(sorted(source.glob(f"{name}/*")), stem)
    rows = [f"{at}\t15\t{hand}\n" for hand, onsets in bold.HANDS.items() for at in onsets]
    syn.write(root / "task-hands_events.tsv", "".join(["onset\tduration\ttrial_type\n", *rows]))
    return ["--dicom", source / "localizer"]


def _session(library, runs, folder):
    """Each contrast's marks on the T1w image, the cautions, and whether all were exported."""
    write = write_ge if isinstance(runs[0], str) else _write_repeats
    options = write(runs, folder / "raw", library)
    line = folder / "raw", folder / "out", "participant", "--nprocs", 1, *options
    done = syn.spawn("dualres-bids", *line)
    maps = sorted(folder.glob("out/sub-01/func/*_contrast-*navigation_dseg.nii.gz"))
    summaries = map(syn.read, folder.glob("out/sub-01/func/*_summary.json"))
    codes = {n["Code"] for s in summaries for n in s["Notices"] if n["Severity"] != "note"}
    exported = done.returncode == 0 and len(list(folder.glob("out/dicom/sub-01/mr-*"))) == len(maps)
    return [np.asarray(nib.load(path).dataobj) == ACTIVATED for path in maps], codes, exported


def _good(runs):
    """Without the runs that failed as a whole, and without the fault of any other."""
    faults = (run if isinstance(run, tuple) else (run, None, 1) for run in runs)
    return tuple(run for run, _, start in faults if start and run != "with_movement")


class Sessions:
    def __init__(self, library):
        self.library, self.missed = library, []

    def sessions(self):
        jobs = list(dict.fromkeys([*SESSIONS.values(), *map(_good, SESSIONS.values())]))
        folders = {name: getattr(self.library, name) for name in ("data", "more", "cache")}
        task = partial(_session, SimpleNamespace(**folders))
        found, rows = dict(zip(jobs, in_folders(task, jobs), strict=True)), []
        for name, runs in SESSIONS.items():
            marks, codes, exported = found[runs]
            pairs = zip(marks, found[_good(runs)][0], strict=True)
            dice = [2 * (a & b).sum() / max(a.sum() + b.sum(), 1) for a, b in pairs]
            whole = len(_good(runs)) < len(runs)
            if (whole and min(dice) < 0.9) or not exported:
                self.missed.append(f"Not met: a Dice of 0.9 and an export ({name})")
            rows.append(
                {
                    "session": name,
                    "Dice of each contrast": ", ".join(f"{each:.2f}" for each in dice),
                    "exported": "yes" if exported else "no",
                    "warnings": ", ".join(f"`{code}`" for code in sorted(codes)),
                }
            )
        return markdown(rows)
