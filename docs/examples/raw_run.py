"""From one raw BOLD run to its posterior maps.

python raw_run.py sub-01/func/sub-01_task-words sub-01/anat/sub-01_T1w.nii.gz CONDITION FOLDER

Two images with opposed phase encoding may follow, by which the run is corrected for distortion.
"""

import sys
from pathlib import Path

from nipype import Node, Workflow
from nipype.interfaces.utility import Merge, Select

from dualres_bids import interfaces
from dualres_bids.workflows import init_dualres_wf


def run(stem: str, t1w: str, condition: str, folder: str, *opposed: str) -> None:
    """Fit the run whose series, sidecar and events start with ``stem``."""
    stem, t1w = str(Path(stem).absolute()), str(Path(t1w).absolute())
    bold = f"{stem}_bold.nii.gz"
    reference = Node(interfaces.EstimateReference(bold_file=bold), name="reference")
    distortion = Node(
        interfaces.CorrectDistortion(sidecars=f"{stem}_bold.json", anat=t1w), name="distortion"
    )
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
    notes = Node(Merge(2), name="notes")

    workflow = Workflow("raw", base_dir=str(Path(folder).absolute()))
    workflow.connect(
        [
            (reference, distortion, [("reference_file", "reference_file")]),
            (distortion, mask, [("reference_file", "reference_file")]),
            (distortion, motion, [("distortion_file", "distortion_file")]),
            (reference, motion, [("reference_file", "reference_file"), ("unsteady", "unsteady")]),
            (distortion, register, [("reference_file", "references")]),
            (mask, register, [("mask_file", "masks")]),
            (mask, model, [("mask_file", "mask_file")]),
            (motion, model, corrected),
            (model, first, [("zmaps", "inlist")]),
            (first, fuse, [("out", "inputnode.highres")]),
            (model, fuse, [("noise_maps", "inputnode.noise_maps")]),
            (model, fuse, [("run_files", "inputnode.run_files")]),
            (register, fuse, [("transforms", "inputnode.transforms")]),
            (register, notes, [("notices", "in1")]),
            (distortion, notes, [("notices", "in2")]),
            (notes, fuse, [("out", "inputnode.notes")]),
        ]
    )
    if opposed:
        field = Node(
            interfaces.EstimateFieldmap(kind="opposed", in_files=list(opposed)), name="field"
        )
        estimate = [(name, name) for name in ("fieldmap_file", "magnitude_file", "sidecar_file")]
        workflow.connect([(field, distortion, estimate)])
    workflow.run()


if __name__ == "__main__":
    run(*sys.argv[1:])
