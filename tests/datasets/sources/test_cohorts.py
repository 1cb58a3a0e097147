"""Each cohort of a template is a space of its own, and each resolution a grid."""

import pytest

from dualres_bids.datasets.layout.paths import BidsPaths
from dualres_bids.exam.folder import SubjectFolder
from dualres_bids.images.spaces import same_space, space_in
from tests import heads
from tests import synthetic as syn
from tests.datasets.planned import RUN, codes, dataset, planned
from tests.datasets.sources.test_strays import dry
from tests.fmriprep import QUICK, only

TEMPLATE = "MNIPediatricAsym"


def files_in(space):
    """A run, and its mask, reference, anatomy, lesion and regions."""
    of_run = "desc-preproc_bold", "desc-brain_mask", "boldref"
    of_anatomy = "desc-preproc_T1w", "label-lesion_roi", "desc-aparcaseg_dseg"
    names = [f"{RUN}_space-{space}_{ending}.nii.gz" for ending in of_run]
    return names + [f"sub-01/anat/sub-01_space-{space}_{end}.nii.gz" for end in of_anatomy]


@pytest.mark.parametrize(
    ("entity", "choice"),
    [
        ("_cohort-", {"filters": {"bold": {"cohort": ["2"]}}}),
        ("_cohort-", {"space": f"{TEMPLATE}:cohort-2"}),
        ("+", {"space": f"{TEMPLATE}:cohort-2"}),
        ("_res-", {"space": f"{TEMPLATE}:res-2"}),
        ("_den-", {"space": f"{TEMPLATE}:den-2"}),
        ("_cohort-1_res-", {"space": f"{TEMPLATE}:res-2"}),
    ],
)
def test_all_of_a_fit_is_of_one_cohort_and_resolution(tmp_path, entity, choice):
    first, second = (files_in(f"{TEMPLATE}{entity}{k}") for k in (1, 2))
    job = planned(dataset(tmp_path, [*first, *second, "task-t_events.tsv"], "x"), **choice)[0]
    run = job.runs[0].run
    used = [run.path, run.mask, run.reference, job.anatomy.image, job.lesion.mask, job.parcellation]
    assert used == [tmp_path / name for name in second]
    assert job.name == f"sub-01_task-t_space-{TEMPLATE}{entity}2_contrast-go"
    assert "mask-unused" not in codes(job)
    navigation = BidsPaths.in_bids(tmp_path, job.name, "dual").path("labels_anat")
    assert navigation.name.startswith("sub-01_task-t_space-T1w_contrast-go")


def test_nothing_of_another_cohort_stands_in(bids_app, tmp_path):
    first, second = (files_in(f"{TEMPLATE}_cohort-{k}") for k in (1, 2))
    root = dataset(tmp_path / "in", [*first, second[0], "task-t_events.tsv"], "x")
    assert f"{TEMPLATE}:cohort-2" in bids_app(*dry(root), code=64).err
    job = planned(root, space=f"{TEMPLATE}:cohort-2")[0]
    assert job.files == [root / second[0], root / "task-t_events.tsv"]
    assert "mask-unused" in codes(job)
    assert job.lesion.mask is None
    assert not same_space(space_in(first[4]), space_in(second[0]))


def test_a_map_whose_tool_dropped_the_only_cohort_finds_its_anatomy(tmp_path):
    names = [f"{RUN}_space-{TEMPLATE}_{syn.MAP}", *files_in(f"{TEMPLATE}_cohort-1_res-2")[3:]]
    job = planned(dataset(tmp_path, names, "x"))[0]
    assert (job.anatomy.image, job.lesion.mask) == (tmp_path / names[1], tmp_path / names[2])


def test_a_lone_resolution_is_not_in_the_name(tmp_path):
    job = planned(dataset(tmp_path, [f"{RUN}_space-MNI305_res-2_{syn.MAP}"], "x"))[0]
    assert job.name == "sub-01_task-t_space-MNI305_contrast-c"


def test_a_fit_whose_name_lacks_its_cohort_is_replaced_and_keeps_its_lesion(bids_app, tmp_path):
    def fit(entities, *more):
        for path in maps.rglob("*.gz"):
            path.unlink()
        syn.save(heads.zmap("b"), maps / f"{RUN}_space-{TEMPLATE}{entities}_{syn.MAP}")
        bids_app(maps, out, "participant", "--same-person", *QUICK, *more)
        return syn.read(only(out, "*_summary.json"))

    def spaces():
        return {space_in(path.name) for path in (out / "sub-01/func").iterdir()}

    maps = tmp_path / "maps"
    out = tmp_path / "out"
    lesion = syn.save(heads.lesion(), tmp_path / f"space-{TEMPLATE}_lesion.nii")
    before = fit("", "--lesion-mask", lesion)["Lesion"]
    assert before and fit("_cohort-2")["Lesion"] == before
    assert spaces() == {f"{TEMPLATE}+2"}
    syn.validate(out)
    assert list(SubjectFolder(out, "01").decisions.lesions) == [f"space-{TEMPLATE}+2"]
    assert fit("_cohort-1")["Lesion"] is None
    assert spaces() == {f"{TEMPLATE}+1"}
