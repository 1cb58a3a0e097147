"""Wrong maps that would look right, and the transforms that prevent them."""

import nibabel as nib
import numpy as np
import pytest
import scipy.io

from dualres_bids.errors import DataError
from dualres_bids.images.apply_transforms import RunMap
from dualres_bids.options.stages import PrepareOptions
from dualres_bids.records.fit import Fit
from dualres_bids.records.inputs import Prepared
from dualres_bids.records.store import load
from dualres_bids.steps.fit.prepare import prepare_images
from tests import synthetic as syn

MOTION = syn.rigid((4, -3, 6), (5, -4, 3))


@pytest.fixture
def prepare(tmp_path):
    def run(*images, **options):
        sources = [
            each if isinstance(each, RunMap) else RunMap(syn.save(each, tmp_path / f"{k}.nii"))
            for k, each in enumerate(images)
        ]
        path = prepare_images(sources, tmp_path, PrepareOptions(**options))["data"]
        return load(path, Prepared)

    return run


def warnings(data):
    return " ".join(notice.message for notice in data.notices)


def misplacement(volume, image):
    """The largest distance between a voxel of ``volume`` and its place in ``image``."""
    image = nib.as_closest_canonical(image)
    expected = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() != 0))
    return np.linalg.norm(volume.points - expected, axis=1).max()


@pytest.mark.parametrize(("shift", "warned"), [(0, False), (1, False), (4, True), (12, True)])
def test_offsets_are_measured(prepare, shift, warned):
    data = prepare(syn.zmap(), syn.moved(syn.zmap(syn.COARSE), syn.rigid((0, 0, 0), (0, shift, 0))))
    assert data.alignment[0].translation == pytest.approx([0, -shift, 0], abs=0.7)
    assert ("alignment" in warnings(data)) == warned


def test_a_mirrored_run(prepare):
    data = prepare(syn.zmap(), syn.moved(syn.zmap(syn.COARSE), np.diag([-1, 1, 1, 1])))
    assert "alignment" in warnings(data)
    assert "mirrored" in data.placement.orientation_doubt


def test_runs_that_hardly_overlap(prepare):
    with pytest.raises(DataError, match="hardly overlap"):
        prepare(syn.zmap(), syn.moved(syn.zmap(syn.COARSE), syn.rigid((0, 0, 0), (42, 0, 0))))


def write_matlab(path, motion):
    matrix = np.diag([-1, -1, 1, 1]) @ np.linalg.inv(motion) @ np.diag([-1, -1, 1, 1])
    numbers = np.r_[matrix[:3, :3].ravel(), matrix[:3, 3]][:, None]
    content = {"AffineTransform_double_3_3": numbers, "fixed": np.zeros((3, 1))}
    scipy.io.savemat(path, content, format="4")


@pytest.mark.parametrize("kind", ["itk", "ants", "flirt"])
@pytest.mark.parametrize(("fine_flip", "coarse_flip"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_a_known_motion_is_undone(prepare, tmp_path, kind, fine_flip, coarse_flip):
    fine = syn.zmap((2 * fine_flip, 2, 2.2), degrees=(0, 12, 0))
    true = syn.zmap((3 * coarse_flip, 3, 3.3), degrees=(7, 0, 0))
    astray, path = syn.moved(true, np.linalg.inv(MOTION)), tmp_path / "xfm.mat"
    if kind == "flirt":
        syn.write_flirt(path, MOTION, astray, fine)
    else:
        (syn.write_itk if kind == "itk" else write_matlab)(path, MOTION)
    data = prepare(fine, RunMap(syn.save(astray, tmp_path / "c.nii"), transform=path))
    assert misplacement(data.volumes[1], true) < 0.01
    assert sorted(data.volumes[1].values) == sorted(true.get_fdata()[true.get_fdata() != 0])
    assert warnings(data) == ""


@pytest.mark.parametrize(
    "text",
    ["1 0 0\n0 1 0\n", "2 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "#Insight Transform File V1.0\n"],
)
def test_unusable_transforms(prepare, pair, tmp_path, text):
    with pytest.raises(DataError, match=r"x\.mat"):
        prepare(RunMap(pair[0]), RunMap(pair[1], transform=syn.write(tmp_path / "x.mat", text)))


def test_align_registers_the_reference_images(fit, tmp_path):
    back, true = np.linalg.inv(MOTION), syn.zmap(syn.COARSE)
    shaded = syn.anatomy(syn.COARSE)
    shading = np.linspace(1.6, 2.4, shaded.shape[0])[:, None, None]
    shaded = syn.image_of(shaded.get_fdata() * shading, back @ shaded.affine)
    references = [
        *("--href", syn.save(syn.anatomy(syn.FINE, (0, 0, 9)), tmp_path / "h.nii")),
        *("--sref", syn.save(shaded, tmp_path / "s.nii")),
    ]
    summary = fit(syn.zmap(), syn.moved(true, back), options=["--align", *references])
    assert misplacement(load(f"{summary['prefix']}_fit.npz", Fit).data.volumes[1], true) < 0.5
    assert summary["Warnings"] == []


def test_align_without_references_says_so(prepare):
    true = syn.zmap(syn.COARSE)
    data = prepare(syn.zmap(), syn.moved(true, np.linalg.inv(MOTION)), align=True)
    assert misplacement(data.volumes[1], true) < 2
    assert "no reference images" in warnings(data)


def test_swapped_and_repeated_inputs(prepare):
    assert "swap" in warnings(prepare(syn.zmap(syn.COARSE), syn.zmap()))
    assert "copy" in warnings(prepare(syn.zmap(), syn.zmap()))


def test_repeats_on_one_grid_are_averaged_and_others_kept_apart(prepare, tmp_path):
    images = [syn.zmap(seed=0), syn.zmap(seed=1), syn.zmap(seed=2, degrees=(0, 0, 3))]
    data = prepare(
        *(RunMap(syn.save(z, tmp_path / f"r{k}.nii"), group="a") for k, z in enumerate(images))
    )
    assert [len(image.files) for image in data.images] == [2, 1]
    assert np.allclose(
        data.fine.data, (images[0].get_fdata() + images[1].get_fdata()) / 2, atol=1e-6
    )


def focal(edges, seed):
    """A head-sized map with one response, far to the left, and no other signal."""

    def signal(points):
        return 6 * np.exp(-np.square(points - (-38, -15, 25)).sum(axis=1) / 200)

    return syn.zmap(edges, seed, signal, extent=np.array([130.0, 160.0, 110.0]))


@pytest.mark.parametrize("seed", range(4))
def test_one_focal_response_is_neither_mirrored_nor_displaced(prepare, seed):
    fine, coarse = focal((4, 4, 4), seed), focal((6, 6, 6), seed)
    assert warnings(prepare(fine, coarse)) == ""
    assert "mirrored" in warnings(prepare(syn.moved(fine, np.diag([-1, 1, 1, 1])), coarse))
    assert "is off" in warnings(prepare(fine, syn.moved(coarse, syn.rigid((0, 0, 0), (0, 9, 0)))))


def test_averaging_hides_no_motion_copy_or_sign(prepare, tmp_path):
    def repeats(second, **options):
        images = enumerate([syn.zmap(), second])
        return prepare(
            *(RunMap(syn.save(z, tmp_path / f"r{k}.nii"), group="a") for k, z in images), **options
        )

    shifted = syn.zmap(seed=1, signal=lambda points: syn.truth(points - (0, 6, 0)))
    assert warnings(repeats(syn.zmap(seed=1))) == ""
    assert "alignment is off" in warnings(repeats(shifted))
    assert "copy" in warnings(repeats(syn.zmap()))
    assert "opposite" in warnings(
        repeats(syn.zmap(seed=1, signal=lambda points: -syn.truth(points)))
    )
    assert repeats(shifted, align=True).alignment[0].offset < 1
    assert len(repeats(syn.zmap(seed=1), align=True).volumes) == 1


@pytest.mark.parametrize("thickness", [1, 2])
@pytest.mark.parametrize("start", [7, 9, 11, 13])
def test_a_thin_fine_image_is_compared_within_the_other(prepare, start, thickness):
    thin, coarse = syn.zmap().slicer[:, :, start : start + thickness], syn.zmap(syn.COARSE)
    assert "alignment" not in warnings(prepare(thin, coarse))
    shifted = prepare(thin, syn.moved(coarse, syn.rigid((0, 0, 0), (8, 0, 0))))
    # The outer slices miss the response, and so have no clear signal.
    assert "is off" in warnings(shifted) or (start in (7, 13) and shifted.signal_strength < 1)
