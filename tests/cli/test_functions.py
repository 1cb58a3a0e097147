"""A task that says what it maps: its expected areas, the grade of its signal, and its side."""

import re

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.clinical.labels import ACTIVATED, INACTIVE
from tests import mni
from tests import synthetic as syn
from tests.mni import BROCA, CALCARINE, LEFT_KNOB, RIGHT_KNOB


@pytest.fixture
def mapped(fit):
    """Fit some maps in MNI space with a function, and give the summary with the labels."""

    def run(function, *images, options=()):
        given = ["--function", function] if function else []
        summary = fit(*images, options=["--space", mni.SPACE, *given, *options])
        return summary | {"labels": syn.values(f"{summary['prefix']}_labels.nii.gz")}

    return run


def absence(summary):
    messages = [n["Message"] for n in summary["Notices"] if n["Code"] == "expected-absent"]
    return messages[0] if messages else None


def page_of(dualres, summary):
    """The words of a fit's report."""
    dualres("threshold", summary["prefix"])
    page = summary["prefix"].with_name(f"{summary['prefix'].name}_report.html").read_text()
    return " ".join(re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", page).split())


def test_the_expected_area_leads_and_no_mark_is_lost(mapped, dualres):
    image = mni.zmap(LEFT_KNOB, CALCARINE, height=(6, 9))
    without, summary = mapped(None, image), mapped("right-hand", image)
    assert (summary["labels"] == ACTIVATED)[without["labels"] == ACTIVATED].all()
    assert [area["Expected"] for area in without["Areas"]] == [None, None]
    assert [area["Expected"] for area in summary["Areas"]] == [False, True]
    assert (summary["Function"], absence(summary)) == ("right-hand", None)

    page = page_of(dualres, summary)
    assert page.index("2: activated, expected") < page.index("1: activated, other")
    assert "Left hemisphere hand area" in page
    assert "language areas" not in page

    dualres("threshold", summary["prefix"], "--reject", 2)
    assert "Yes, but check" in page_of(dualres, summary)


@pytest.mark.parametrize(
    ("function", "centres", "place", "cause"),
    [
        ("right-hand", [CALCARINE], "left hand area", "another task"),
        ("right-hand", [RIGHT_KNOB], "left hand area", "left and right may have been exchanged"),
        ("left-foot", [(-8, -28, 68)], "right foot area", "may have been exchanged"),
        ("left-foot", [(-3, -28, 66)], "right foot area", "Other areas reach .* exchanged"),
        ("hands", [LEFT_KNOB], "right hand area", "done on one side"),
        ("reading:fusiform gyrus", [BROCA], "fusiform gyrus", "another task"),
    ],
)
def test_a_silent_expected_area_is_warned_of(mapped, function, centres, place, cause):
    summary = mapped(function, mni.zmap(*centres))
    assert re.search(f"on the {place}, .*{cause}", absence(summary))
    assert (summary["labels"][mni.near(centres[0])] == ACTIVATED).all()
    assert [area["Expected"] for area in summary["Areas"]] == [function == "hands"]


def test_the_silent_side_is_neither_inactive_nor_firmly_outvoted(mapped, tmp_path):
    lesion = syn.save(mni.mask_of(mni.near((38, -56, 52), 8)), tmp_path / "lesion.nii")
    summary = mapped("hands", mni.zmap(LEFT_KNOB), options=["--lesion-mask", lesion])
    assert "the lesion lies" in absence(summary)
    assert (summary["labels"] == INACTIVE).any()
    assert not (summary["labels"][mni.near(RIGHT_KNOB, 10)] == INACTIVE).any()
    (side,) = (side for side in summary["Sides"] if side["Region"] == "hand area")
    assert (side["Side"], side["Doubt"]) == ("left", "the lesion may hide a response")


def test_both_feet_respond_in_one_area(mapped):
    summary = mapped("feet", mni.zmap((-6, -28, 66), (6, -28, 66)))
    assert (absence(summary), [area["Expected"] for area in summary["Areas"]]) == (None, [True])


def test_the_frontal_eye_field_is_no_hand_area(mapped):
    summary = mapped("right-hand", mni.zmap(CALCARINE, (-28, -4, 58), height=(12, 8)))
    assert "another task" in absence(summary)
    assert [area["Expected"] for area in summary["Areas"]] == [False, False]


def test_a_region_that_responds_within_a_larger_area_is_not_silent(mapped):
    chain = [(-50, y, 16) for y in range(18, -70, -12)] + [(x, -66, 16) for x in range(-38, 50, 12)]
    summary = mapped(
        "naming:inferior frontal gyrus (pars triangularis)", mni.zmap(*chain, (-48, 30, 12))
    )
    assert (absence(summary), [area["Expected"] for area in summary["Areas"]]) == (None, [True])


def test_a_sites_own_language_is_usually_on_the_left_too(mapped, tmp_path):
    lesion = syn.save(mni.mask_of(mni.near(BROCA, 10)), tmp_path / "lesion.nii")
    function = "language:inferior frontal gyrus (pars opercularis)"
    image = mni.zmap(np.multiply(BROCA, (-1, 1, 1)))
    assert "the lesion lies" in absence(mapped(function, image, options=["--lesion-mask", lesion]))


def test_language_may_lie_on_the_right_unless_a_lesion_silences_the_left(mapped, dualres, tmp_path):
    summary = mapped("language", mni.zmap(np.multiply(BROCA, (-1, 1, 1))))
    sides = {side["Region"]: side["Side"] for side in summary["Sides"]}
    assert absence(summary) is None
    assert sides["language cortex"] == sides["frontal language areas"] == "right"

    lesion = syn.save(mni.mask_of(mni.near(BROCA, 10)), tmp_path / "lesion.nii")
    dualres("threshold", summary["prefix"], "--lesion-mask", lesion, "--no-report")
    assert "left language cortex" in absence(syn.read(f"{summary['prefix']}_summary.json"))


def test_what_may_have_silenced_it_is_named(mapped, dualres, tmp_path):
    summary = mapped("right-hand", mni.zmap(CALCARINE, without=mni.near(LEFT_KNOB, 18)))
    assert "has no signal" in absence(summary)
    assert "the lesion lies" not in absence(summary)

    lesion = syn.save(mni.mask_of(mni.near((-38, -2, 44), 10)), tmp_path / "lesion.nii")
    dualres("threshold", summary["prefix"], "--lesion-mask", lesion, "--k1", 30)
    assert "the lesion lies" in absence(syn.read(f"{summary['prefix']}_summary.json"))
    assert "Not as expected" in page_of(dualres, summary)


def faint(strength):
    """A hand area with this share of what a clear response needs without a function."""
    return syn.faintest(lambda height: mni.zmap(LEFT_KNOB, height=height), strength)


def test_the_smaller_search_finds_a_fainter_response(mapped):
    image = faint(0.8)
    without, summary = mapped(None, image), mapped("right-hand", image)
    assert "no-clear-signal" in syn.codes(without)
    assert (summary["ClearSignal"], absence(summary)) == (True, None)
    assert (summary["labels"][mni.near(LEFT_KNOB, 4)] == ACTIVATED).mean() > 0.5
    assert not (summary["labels"] == INACTIVE).any()  # Elsewhere, as much could go unseen.
    assert not mapped("vision", image)["ClearSignal"]


def test_a_weak_map_is_shown_with_a_caution_and_calls_nothing_inactive(mapped, dualres):
    summary = mapped(None, faint(0.92))
    assert (summary["ClearSignal"], summary["WeakSignal"]) == (False, True)
    assert {n["Code"] for n in summary["Notices"] if n["Severity"] != "note"} == {"weak-signal"}
    assert (summary["labels"][mni.near(LEFT_KNOB, 4)] == ACTIVATED).mean() > 0.5
    assert not (summary["labels"] == INACTIVE).any()
    assert {side["Firm"] for side in summary["Sides"]} == {False}
    header = nib.load(f"{summary['prefix']}_decision.nii.gz").header
    assert b"Weak signal" in header["descrip"].item()
    page = page_of(dualres, summary)
    assert ("Weakly" in page, "do not use" in page.lower()) == (True, False)


@pytest.mark.parametrize("function", ["right-hand", "language"])
def test_noise_stays_noise_with_a_function(mapped, function):
    summary = mapped(function, mni.zmap(seed=3))
    assert (summary["ClearSignal"], summary["WeakSignal"]) == (False, False)
    assert not (summary["labels"] == ACTIVATED).any()


@pytest.mark.parametrize(("function", "strength"), [(None, 1.01), ("right-hand", 0.78)])
def test_a_dead_run_does_not_spoil_one_that_is_only_just_clear(mapped, function, strength):
    good, dead = faint(strength), mni.zmap(seed=1)
    alone = mapped(function, good)["labels"] == ACTIVATED
    assert alone.any()
    for order in ([good, dead], [dead, good]):
        summary = mapped(function, *order, options=["--leave-out"])
        assert np.array_equal(summary["labels"] == ACTIVATED, alone)
        assert "failed-run-left-out" in syn.codes(summary)


def test_a_map_in_mni_space_has_regions_offline_and_by_its_header_alone(fit):
    image = mni.zmap(BROCA)
    image.set_sform(image.affine, "mni")
    image.set_qform(image.affine, "mni")
    summary = fit(image)
    sides = {side["Region"]: side["Side"] for side in summary["Sides"]}
    assert sides["frontal language areas"] == "left"
    assert "inferior frontal gyrus" in summary["Areas"][0]["AtlasLabel"]


@pytest.mark.slow
def test_the_patients_own_anatomy_does_not_misplace_the_region_in_mni_space(
    dualres, real_data, tmp_path
):
    path = syn.save(mni.zmap(LEFT_KNOB), tmp_path / f"sub-01_space-{mni.SPACE}_z.nii")
    anat = real_data / "repeats/sub-01/anat/sub-01_T1w.nii.gz"
    line = ["--highres", path, "--anat", anat, "--function", "right-hand", "-o", tmp_path / "x"]
    dualres("fit", *line, "--no-report", *syn.FEW, names=True)
    summary = syn.read(tmp_path / "x_summary.json")
    assert (absence(summary), summary["Areas"][0]["Expected"]) == (None, True)


@pytest.mark.slow
def test_switching_the_names_off_hides_no_silent_area(dualres, real_data, tmp_path):
    visual = real_data / "repeats-z/all_run-1_coarse.nii.gz"
    anat = real_data / "repeats/sub-01/anat/sub-01_T1w.nii.gz"
    line = ["--highres", visual, "--anat", anat, "--function", "right-hand", "-o", tmp_path / "x"]
    dualres("fit", *line, "--no-report", *syn.FEW, names=True)
    assert "another task" in absence(syn.read(tmp_path / "x_summary.json"))
    dualres("threshold", tmp_path / "x", "--no-names", "--no-report")
    assert "another task" in absence(syn.read(tmp_path / "x_summary.json"))


def test_without_an_atlas_nothing_is_expected(fit):
    as_scanned = syn.moved(mni.zmap(CALCARINE), syn.rigid((8, 0, 0), (0, 25, -10)))
    summary = fit(as_scanned, options=["--function", "right-hand"])
    assert {"function-unplaced", "expected-absent"} & set(syn.codes(summary)) == {
        "function-unplaced"
    }
    assert [area["Expected"] for area in summary["Areas"]] == [None]


def test_an_unknown_function_is_refused_before_any_work(dualres, pair, tmp_path):
    line = ["fit", "--highres", pair[0], "-o", tmp_path / "out/x", "--function", "rigth-hand"]
    assert "write right-hand" in dualres(*line, code=64).err
    assert not (tmp_path / "out").exists()
