"""An install without the atlas takes it from TemplateFlow, under the names that it has there."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from zipfile import ZipFile

import nibabel as nib
import numpy as np
import pytest
import templateflow

from dualres_bids.datasets.surroundings import cerebra
from dualres_bids.errors import MissingInputError
from tests import synthetic as syn

BUNDLED = cerebra._files()
FOLDER = "tpl-MNI152NLin2009cSym"
NAMES = {
    BUNDLED.head: f"{FOLDER}/{FOLDER}_res-1_T1w.nii.gz",
    BUNDLED.brain: f"{FOLDER}/{FOLDER}_res-1_desc-brain_mask.nii.gz",
    BUNDLED.labels: f"{FOLDER}/{FOLDER}_res-1_atlas-CerebrA_dseg.nii.gz",
}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A server's folder, for an install without the atlas.

    The cache starts with TemplateFlow's own empty files and its own table, of this template alone.
    """
    with ZipFile(Path(templateflow.__file__).parent / "conf/templateflow-skel.zip") as skeleton:
        members = [name for name in skeleton.namelist() if name.startswith(f"{FOLDER}/")]
        skeleton.extractall(tmp_path / "home", members)
    (folder := tmp_path / "served" / FOLDER).mkdir(parents=True)
    handler = partial(SimpleHTTPRequestHandler, directory=folder.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        client = partial(templateflow.TemplateFlowClient, tmp_path / "home", s3_root=address)
        monkeypatch.setattr(templateflow, "TemplateFlowClient", client)
        monkeypatch.setattr(cerebra, "_FOLDER", tmp_path / "none")
        cerebra._from_templateflow.cache_clear()
        yield folder.parent
        server.shutdown()
    cerebra._from_templateflow.cache_clear()


def test_templateflows_files_and_table_give_the_packages_atlas(served, tmp_path):
    for source, name in NAMES.items():
        shutil.copyfile(source, served / name)
    files = cerebra._files()
    assert list(files[:3]) == [tmp_path / "home" / name for name in NAMES.values()]
    assert files.head.read_bytes() == BUNDLED.head.read_bytes()
    assert cerebra._structures(files.table) == cerebra._structures(BUNDLED.table)
    atlas = cerebra._numbered(files)
    left, right = (atlas.points[atlas.values == number, 0] for number in (1024, 2024))
    assert left.max() < 0 < right.min()  # The precentral gyri.


@pytest.mark.parametrize("fault", ["sides exchanged", "one lower", "cut short"])
def test_labels_that_would_misname_are_refused(tmp_path, fault):
    image = nib.load(BUNDLED.labels)
    data = np.asarray(image.dataobj, np.uint8)
    faulty = {"sides exchanged": data[::-1], "one lower": np.where(data == 35, 34, data)}
    path = syn.save(syn.image_of(faulty.get(fault, data), image.affine), tmp_path / "dseg.nii.gz")
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(MissingInputError, match=r"dseg.nii.gz is (not numbered|damaged)"):
        cerebra._numbered(BUNDLED._replace(labels=path))


def test_without_either_the_error_gives_the_remedies(served):
    with pytest.raises(MissingInputError, match=r"TEMPLATEFLOW_HOME.*--no-names"):
        cerebra.read_atlas.__wrapped__()
