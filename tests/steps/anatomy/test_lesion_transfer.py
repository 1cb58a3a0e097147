"""Which image a lesion is drawn on, its parts, and what it covers."""

import numpy as np
import pytest

from dualres_bids.clinical.expected import Expected
from dualres_bids.clinical.functions import KNOWN, region_in
from dualres_bids.clinical.lesion_overlap import covered_notices
from dualres_bids.datasets.layout.index import Index
from dualres_bids.datasets.layout.selection import Selection
from dualres_bids.datasets.surroundings.anatomy import Anatomy
from dualres_bids.datasets.surroundings.cerebra import read_atlas
from dualres_bids.datasets.surroundings.other_anatomy import find_other_anatomy
from dualres_bids.errors import DataError
from dualres_bids.geometry.brain import without_vessels
from dualres_bids.geometry.grids import Volume
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.images.lesions import Outline, read_lesion
from dualres_bids.interfaces.app import RegisterFoundAnatomy
from dualres_bids.notices import Code
from dualres_bids.records.other_anatomy import AnatomicalImage, OtherAnatomy
from dualres_bids.records.store import load
from dualres_bids.simulation.scanner import save_image
from dualres_bids.steps.anatomy.lesion_transfer import transfer_of
from tests import synthetic as syn

SHAPE, OTHER_GRID = (20, 20, 20), np.diag([1.0, 1, 3, 1])


def carried(folder, name, moved, grid=None):
    """A mask beside a contrast image on the anatomy's grid, and a FLAIR that does not register."""
    shift = rigid_matrix(np.r_[moved, 0, 0, 0, 0, 0], np.zeros(3))
    images = [
        AnatomicalImage("sub-1_ce-gad_T1w.nii", SHAPE, np.eye(4), shift),
        AnatomicalImage("sub-1_FLAIR.nii", SHAPE, OTHER_GRID, None),
    ]
    others = OtherAnatomy(
        AnatomicalImage("sub-1_T1w.nii", SHAPE, np.eye(4), np.eye(4)), 0, images, []
    )
    path = folder / f"{name}.nii.gz"
    save_image(path, np.pad(np.ones((4, 4, 4), "u1"), 8), np.eye(4) if grid is None else grid)
    return transfer_of(*read_lesion(path, "auto"), None, others)


def test_a_mask_on_a_shared_grid_goes_by_its_name_or_is_doubted(tmp_path):
    assert carried(tmp_path, "sub-1_ce-gad_label-lesion_roi", 9).matrix[0, 3] == 9
    assert carried(tmp_path, "lesion_plain", 9).matrix is None
    assert carried(tmp_path, "pre-op_t1ce", 9).matrix[0, 3] == 9
    assert carried(tmp_path, "lesion_T2w", 9).notices[0].code is Code.LESION_IMAGE_ASSUMED
    assert not carried(tmp_path, "lesion", 0.5).notices
    (notice,) = carried(tmp_path, "lesion", 3).notices
    assert notice.code is Code.LESION_IMAGE_ASSUMED and "3.0 mm" in notice.message
    for name in ("lesion_T1", "lesion_native", "tumour_non-contrast-enhancing"):
        with pytest.raises(DataError, match="share a grid"):
            carried(tmp_path, name, 9)


def test_a_mask_on_an_image_that_does_not_register_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"drawn on sub-1_FLAIR\.nii, which does not register"):
        carried(tmp_path, "lesion", 0, OTHER_GRID)


def test_overlapping_parts_outlast_their_file(tmp_path):
    whole, core = np.zeros((2, *SHAPE), bool)
    whole[4:12, 4:12, 4:12] = core[6:14, 6:9, 6:9] = True
    masks = {"whole tumour": whole, "ядро": core}
    (path := tmp_path / "lesion.nii.gz").write_bytes(Outline.of_parts(masks, np.eye(4)).to_nifti())
    outline = read_lesion(path, "auto")[1]
    assert np.array_equal(outline.volume.mask, whole | core)
    for name, mask in masks.items():
        assert np.array_equal(np.isin(outline.volume.data, outline.parts[name]), mask)


def test_the_labels_of_a_mask_are_its_parts_and_a_soft_mask_has_none(tmp_path):
    labels = np.pad(np.pad(np.ones((2, 2, 2)), 2, constant_values=4), 3)
    for scale, parts in ((1, {"label 1": [1], "label 4": [4]}), (0.21, {})):
        path = syn.save(syn.image_of(labels * scale, np.eye(4)), tmp_path / f"{scale}.nii")
        assert read_lesion(path, "auto")[1].parts == parts


def test_a_lesion_or_its_signal_loss_on_the_expected_side_is_said():
    function = KNOWN["right-hand"]
    region = region_in(read_atlas(), function)
    expected = Expected.of(function, region, region.points, region, by_anatomy=False)

    def headlines(x, y, lost):
        place = np.eye(4)
        place[:3, 3] = x - 8, y - 8, 50
        cube = np.ones((17, 17, 17), bool)
        notices = covered_notices(expected, cube, place, lambda p: np.full(len(p), lost))
        return " ".join(notice.headline for notice in notices)

    assert "left hand area, of which the lesion covers" in headlines(-38, -22, lost=False)
    assert "of which signal loss beside the lesion covers" in headlines(-38, 6, lost=True)
    assert not headlines(-38, 6, lost=False) and not headlines(38, -22, lost=True)


def test_an_enhancing_vessel_becomes_as_dark_as_its_sulcus():
    data = np.full((24, 24, 24), 100.0, "f4")
    data[:8], data[14:17] = 130, 40
    data[15, 12, :] = 250
    everywhere = np.ones(data.shape, bool)
    level = Volume(np.full(data.shape, 100.0), everywhere, np.eye(4))
    found = without_vessels(Volume(data, everywhere, np.eye(4)), level).data
    assert np.array_equal(found, np.where(data == 250, 40, data))


def test_the_app_finds_the_image_under_a_mask(tmp_path):
    """One of a visit without fMRI serves. Behind fMRIPrep's anatomy, so does the raw T1w image."""
    grids = {"ses-b_T1w": np.eye(4), "ses-b_ce-gad_T1w": np.eye(4), "ses-a_FLAIR": OTHER_GRID}
    grids |= {"ses-b_desc-preproc_T1w": np.diag([0.9, 0.9, 0.9, 1]), "ses-b_task-t_bold": np.eye(4)}
    syn.write(tmp_path / "dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    files = {}
    for name, grid in grids.items():
        folder = tmp_path / "sub-1" / name[:5] / ("func" if "task" in name else "anat")
        files[name] = folder / f"sub-1_{name}.nii.gz"
        save_image(files[name], np.ones(SHAPE, "u1"), grid)
    index = Index([tmp_path], ["1"])
    entries = {entry.path: entry for entry in index.every("1")}
    run, processed = (entries[files[f"ses-b_{end}"]] for end in ("task-t_bold", "desc-preproc_T1w"))
    found = find_other_anatomy(index, run, processed, Selection())
    anatomy = Anatomy(processed.path, True, "b", False, [], None, (), *found)
    contrast = files["ses-b_ce-gad_T1w"]
    assert anatomy.others_for(None) == [contrast]
    for grid, name in ((OTHER_GRID, "ses-a_FLAIR"), (np.eye(4), "ses-b_T1w")):
        save_image(mask := tmp_path / "lesion.nii.gz", np.ones(SHAPE, "u1"), grid)
        assert anatomy.others_for(mask) == [contrast, files[name]]


def test_a_later_mask_on_a_spare_image_is_refused(tmp_path):
    anatomy, flair = tmp_path / "ses-b_T1w.nii.gz", tmp_path / "ses-a_FLAIR.nii.gz"
    save_image(anatomy, np.ones(SHAPE, "u1"), np.eye(4))
    for path in (flair, mask := tmp_path / "lesion.nii.gz", later := tmp_path / "ses-c_roi.nii.gz"):
        save_image(path, np.ones(SHAPE, "u1"), OTHER_GRID)
    node = RegisterFoundAnatomy(anat=str(anatomy), other_anat=[], spare_anat=[str(flair)])
    others = load(node.run(cwd=str(tmp_path)).outputs.other_anatomy_file, OtherAnatomy)
    with pytest.raises(DataError, match="which this fit did not register"):
        transfer_of(*read_lesion(mask, "auto"), None, others)
    (notice,) = transfer_of(*read_lesion(later, "auto"), None, others).notices
    assert "another session" in notice.message
