"""The public nodes for raw runs, in a graph of the user's own."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from nitransforms.linear import load

from tests import synthetic as syn
from tests.fmriprep import only
from tests.phantom import RESPONSES
from tests.raw import with_field_map, write_raw

EXAMPLE = Path(__file__).parents[2] / "docs/examples/raw_run.py"


@pytest.mark.slow
def test_the_manuals_graph_finds_the_response_where_the_anatomy_has_it(tmp_path):
    subject = write_raw(tmp_path / "raw", "a") / "sub-01"
    stem, t1w = subject / "func/sub-01_task-t_acq-a", subject / "anat/sub-01_T1w.nii.gz"
    with_field_map(subject, "a", "epi")
    opposed = map(str, sorted(subject.glob("fmap/*.nii")))
    runpy.run_path(str(EXAMPLE))["run"](str(stem), str(t1w), "words", tmp_path / "work", *opposed)
    assert only(tmp_path / "work", "*coreg_boldref.nii.gz")
    motion = np.linalg.inv(load(only(tmp_path / "work", "*to-T1w*.txt"), fmt="itk").matrix)
    peak = syn.peak(only(tmp_path / "work", "mean.nii.gz"), motion)
    assert min(np.linalg.norm(peak - centre) for centre, *_ in RESPONSES[:2]) < 7
