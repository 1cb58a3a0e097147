"""A small dataset as fMRIPrep would leave it, with a known response."""

import numpy as np
from scipy import stats

from tests import synthetic as syn

QUICK = ("--no-report", "--nprocs", 1, *syn.FEW)
MOTIONS = {"a": syn.rigid((3, 0, -5), (6, 2, -3)), "b": syn.rigid((-4, 5, 0), (-3, 5, 4))}
GRIDS = {"a": syn.FINE, "b": syn.COARSE}
TR, START, VOLUMES = 2.0, 0.9, 70
EVENTS = [(8 + 32 * k, 10, "words") for k in range(4)] + [
    (24 + 32 * k, 0, "beep") for k in range(4)
]
MOTION_COLUMNS = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def response(times):
    """The canonical response to the word blocks, by its own integral."""

    def rise(t):
        return stats.gamma.cdf(t, 6) - stats.gamma.cdf(t, 16) / 6

    return sum(
        rise(times - at) - rise(times - at - span) for at, span, kind in EVENTS if kind == "words"
    )


def table(header, rows):
    return "\n".join("\t".join(map(str, row)) for row in [header, *rows]) + "\n"


def write_fmriprep(root, space):
    """Raw events and sidecar at the top, and two preprocessed runs whose headers lie about TR."""
    raw, prep, rng = root / "raw", root / "prep", np.random.default_rng(0)
    syn.write(raw / "task-t_bold.json", {"RepetitionTime": TR})
    syn.write(raw / "task-t_events.tsv", table(["onset", "duration", "trial_type"], EVENTS))
    syn.save(syn.anatomy(), prep / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz")
    for acq, edges in GRIDS.items():
        affine, mask, points = syn.grid(edges)
        motion = rng.normal(size=(VOLUMES, 6))
        series = np.outer(syn.truth(points) / 3.5, response(START + TR * np.arange(VOLUMES)))
        series += 100 + 3 * motion[:, 0] + rng.normal(0, 1.0, series.shape)
        series[:, :2] += 60
        data = np.zeros((*mask.shape, VOLUMES), np.float32)
        data[mask] = series
        stem = prep / f"sub-01/func/sub-01_task-t_acq-{acq}"
        if not space:
            affine = np.linalg.inv(MOTIONS[acq]) @ affine
            ending = (
                "boldref_to-T1w_mode-image_desc-coreg"
                if acq == "a"
                else "scanner_to-T1w_mode-image"
            )
            syn.write_itk(stem.with_name(f"{stem.name}_from-{ending}_xfm.txt"), MOTIONS[acq])
        rows = [
            [*row, "n/a" if k == 0 else 0.1, int(k == 0), int(k == 1)]
            for k, row in enumerate(motion)
        ]
        extra = [
            "framewise_displacement",
            "non_steady_state_outlier00",
            "non_steady_state_outlier01",
        ]
        syn.write(
            stem.with_name(f"{stem.name}_desc-confounds_timeseries.tsv"),
            table(MOTION_COLUMNS + extra, rows),
        )
        name = stem.name + (f"_space-{space}" if space else "")
        syn.save(syn.image_of(data, affine), stem.with_name(f"{name}_desc-preproc_bold.nii"))
        syn.save(
            syn.image_of(mask.astype(np.uint8), affine),
            stem.with_name(f"{name}_desc-brain_mask.nii.gz"),
        )
        syn.write(stem.with_name(f"{name}_desc-preproc_bold.json"), {"StartTime": START})
        (raw / "sub-01/func").mkdir(parents=True, exist_ok=True)
        (raw / f"sub-01/func/{stem.name}_bold.nii.gz").symlink_to("../../.git/annex/gone")
    return raw, prep
