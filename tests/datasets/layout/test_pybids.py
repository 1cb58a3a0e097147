"""pybids selects the app's outputs, with the configuration that the package ships."""

from bids import BIDSLayout

from dualres_bids import PYBIDS_CONFIG
from tests import synthetic as syn
from tests.fmriprep import QUICK


def test_each_statmap_is_selected_alone(bids_app, tmp_path):
    for contrast in ("words", "wordsGtRest"):
        name = f"sub-01/func/sub-01_task-t_contrast-{contrast}_stat-z_statmap.nii.gz"
        syn.save(syn.zmap(syn.COARSE), tmp_path / "in" / name)
    out = tmp_path / "my_contrast-x_stat-y_maps"
    bids_app(tmp_path / "in", out, "participant", *QUICK)
    layout = BIDSLayout(out, validate=False, config=["bids", "derivatives", PYBIDS_CONFIG])
    maps = sorted(out.rglob("*_statmap.nii.gz"))
    assert len(maps) == 12
    for path in maps:
        entities = dict(part.split("-") for part in path.name.split("_")[2:-1])
        (found,) = layout.get(subject="01", suffix="statmap", extension=".nii.gz", **entities)
        assert found.path == str(path)
        assert found.get_metadata()["Method"] == "adaptive"
    assert sorted(layout.get_contrasts()) == ["words", "wordsGtRest"]
    assert len(layout.get(contrast="words", desc="decision", extension=".nii.gz")) == 1
