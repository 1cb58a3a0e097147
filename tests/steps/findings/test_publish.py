"""What BIDS requires of the sidecars that the app writes."""

import json
from pathlib import Path

from dualres_bids.datasets.layout.paths import BidsPaths, sidecar
from dualres_bids.records.findings import Provenance
from dualres_bids.steps.findings.publish import as_derivatives
from tests import synthetic as syn
from tests.fmriprep import only

SUMMARY = only(Path(__file__).parents[2] / "records/stored/format-2-app", "*_summary.json")


def sidecars(root, name, results, sources):
    """Those of the images that a fit publishes, by the image's name."""
    paths = BidsPaths.in_bids(root, name, "dual")
    files = as_derivatives({"summary": SUMMARY, **results}, paths, Provenance(sources))
    return {path.name: json.loads(files[sidecar(path)]) for path in files if path.suffix == ".gz"}


def test_each_image_of_a_raw_run_names_its_spatial_reference(tmp_path):
    run, first, second = (
        f"bids:raw:sub-01/{name}.nii.gz"
        for name in ("sub-01_task-t_bold", "sub-01_dir-PA_epi", "sub-01_dir-AP_epi")
    )
    endings = "brain_mask", "hmc_boldref", "coreg_boldref"
    expected = {f"sub-01_task-t_desc-{ending}.nii.gz": run for ending in endings}
    expected |= {f"sub-01_desc-opposed_{kind}.nii.gz": first for kind in ("fieldmap", "magnitude")}
    sources = {"Sources": [uri.rpartition("/")[2] for uri in (first, second)]}
    syn.write(tmp_path / "sub-01_desc-opposed_fieldmap.json", sources)
    results = {"preprocessed": [tmp_path / name for name in expected]}
    found = sidecars(tmp_path, "sub-01_task-t_contrast-c", results, [run, second, first])
    assert {name: keys.get("SpatialReference") for name, keys in found.items()} == expected


def test_a_resolution_in_a_name_is_described(tmp_path):
    name = "sub-01_task-t_space-MNI305_res-2_contrast-c"
    found = sidecars(tmp_path, name, {"decision": "x.nii.gz"}, ["bids:prep:bold.nii"])
    assert ["res-2" in keys["Resolution"] for keys in found.values()] == [True, True]
