"""From one raw BOLD run to its posterior maps.

python raw_run.py sub-01/func/sub-01_task-words sub-01/anat/sub-01_T1w.nii.gz CONDITION FOLDER
"""

import sys
from pathlib import Path

from nipype import Node, Workflow
from nipype.interfaces.utility import Select

from dualres_bids import interfaces
from dualres_bids.workflows import init_dualres_wf


def run(stem: str, t1w: str, condition: str, folder: str) -> None:
    """Fit the run whose series, sidecar and events start with ``stem``."""
    stem, t1w = str(Path(stem).absolute()), str(Path(t1w).absolute())
    bold = f"{stem}_bold.nii.gz"
    reference = Node(interfaces.EstimateReference(bold_file=bold), name="reference")
    mask = Node(interfaces.MaskBrain(), name="mask")
    motion = Node(
        interfaces.CorrectMotion(bold_file=bold, sidecars=f"{stem}_bold.json"), name="motion"
    )
    register = Node(interfaces.RegisterRuns(anat=t1w), name="register")
    model = Node(interfaces.FitFirstLevel(events_file=f"{stem}_events.tsv"), name="model")
    model.inputs.contrasts = {condition: {condition: 1.0}}
    model.inputs.confounds = ["trans_*", "rot_*", "motion_outlier*"]
    first, fuse = Node(Select(index=0), name="first"), init_dualres_wf()
    corrected = [(field, field) for field in ("bold_file", "sidecars", "confounds_file")]
    placed = [("transforms", "inputnode.transforms"), ("notices", "inputnode.notes")]

    workflow = Workflow("raw", base_dir=str(Path(folder).absolute()))
    workflow.connect(
        [
            (reference, mask, [("reference_file", "reference_file")]),
            (reference, motion, [("reference_file", "reference_file"), ("unsteady", "unsteady")]),
            (reference, register, [("reference_file", "references")]),
            (mask, register, [("mask_file", "masks")]),
            (mask, model, [("mask_file", "mask_file")]),
            (motion, model, corrected),
            (model, first, [("zmaps", "inlist")]),
            (first, fuse, [("out", "inputnode.highres")]),
            (model, fuse, [("noise_maps", "inputnode.noise_maps")]),
            (model, fuse, [("run_files", "inputnode.run_files")]),
            (register, fuse, placed),
        ]
    )
    workflow.run()


if __name__ == "__main__":
    run(*sys.argv[1:])
