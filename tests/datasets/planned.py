"""Datasets of empty images, and what the app plans for them."""

from dualres_bids.datasets.layout.index import Index
from dualres_bids.datasets.layout.selection import Selection
from dualres_bids.datasets.pairing import plan_subject
from tests import synthetic as syn
from tests.datasets.test_pairing import stub

RUN = "sub-01/func/sub-01_task-t"
T1W = "sub-01/anat/sub-01_T1w.nii.gz"
LESION = "sub-01/anat/sub-01_label-lesion_roi.nii.gz"
RAW = [f"{RUN}_run-1_bold.nii.gz", "task-t_events.tsv", T1W]
PREPARED = f"{RUN}_run-1_space-T1w_desc-preproc_bold.nii.gz"
MAP = f"{RUN}_space-T1w_{syn.MAP}"


def dataset(root, names, maker=None, ignored=None):
    """A raw dataset of these files, or a derivative if it has a ``maker``."""
    about = {"DatasetType": "derivative", "GeneratedBy": [{"Name": maker}]} if maker else {}
    syn.write(root / "dataset_description.json", {"Name": "x", **about})
    if ignored:
        syn.write(root / ".bidsignore", ignored)
    for name in names:
        stub(root / name, 3.0)
    return root


def planned(*roots, subjects=(), **selection):
    """The one job of sub-01, and all that is said of what was skipped."""
    plan = plan_subject(Index(roots, subjects), "01", Selection(**selection))
    assert plan.errors == []
    (job,) = plan.jobs
    return job, " ".join(map(str, plan.skipped))


def runs_of(job):
    return [each.run.path for each in job.runs]


def codes(job):
    return {notice.code.label for notice in job.notices}
