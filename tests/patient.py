"""A simulated patient with a lesion who did three tasks, as z maps on the T1w image."""

import numpy as np

from dualres_bids.simulation.fields import radius
from tests import synthetic as syn
from tests.phantom import BRAIN
from tests.raw import head

#: Each task's name, its contrast, and the centre, width and height of each response.
TASKS = {
    "hand": ("Finger tapping", "leftHand", [((38, -18, 38), 8, 8), ((-30, -60, 20), 6, -5)]),
    "listen": ("Listening", "speech", [((-52, -26, 4), 9, 7), ((52, -26, 4), 9, 7)]),
    "verbs": ("Verb generation", "verbs", [((-44, 26, 10), 9, 8), ((-50, -34, 6), 7, 6)]),
}
#: FreeSurfer's number of each part in a hemisphere, and its centre on the right.
PARTS = {18: (44, 26, 10), 30: (52, -30, 4), 24: (38, -18, 38), 11: (20, -70, 0)}


def response(blobs):
    def signal(points):
        each = (h * np.exp(-np.square(points - c).sum(axis=1) / (2 * w**2)) for c, w, h in blobs)
        return sum(each, np.zeros(len(points)))

    return signal


def task_map(blobs, seed=0, edge=4.0):
    return syn.zmap((edge,) * 3, seed, response(blobs), extent=2 * np.array(BRAIN))


def t1w():
    return syn.image_of(head().t1w.data, head().t1w.affine)


def aparcaseg():
    """Balls of cortex in white matter."""
    anatomy = head().t1w
    points = np.moveaxis(np.indices(anatomy.data.shape), 0, -1) @ anatomy.affine[:3, :3].T
    points = points + anatomy.affine[:3, 3]
    labels, brain = np.where(points[..., 0] < 0, 2, 41), radius(points, (0, 0, 0), BRAIN) < 1
    for number, centre in PARTS.items():
        for start, side in ((1000, -1), (2000, 1)):
            labels[radius(points * (side, 1, 1), centre, (14, 14, 14)) < 1] = start + number
    return syn.image_of((labels * brain).astype(np.int16), anatomy.affine)


def write_patient(root, tasks=TASKS, edge=4.0):
    anat, lesion = root / "sub-01/anat", syn.image_of(head().lesion.astype("u1"), t1w().affine)
    syn.save(t1w(), anat / "sub-01_desc-preproc_T1w.nii.gz")
    syn.save(lesion, anat / "sub-01_label-lesion_mask.nii.gz")
    syn.save(aparcaseg(), anat / "sub-01_desc-aparcaseg_dseg.nii.gz")
    for seed, (task, (name, contrast, blobs)) in enumerate(tasks.items()):
        syn.write(root / f"task-{task}_bold.json", {"TaskName": name})
        file = f"sub-01_task-{task}_space-T1w_contrast-{contrast}_stat-z_statmap.nii.gz"
        syn.save(task_map(blobs, seed, edge), root / "sub-01/func" / file)
    return root
