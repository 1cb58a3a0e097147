"""Cases through the same stages as ``dualres fit``, from files to the stored fit."""

import hashlib
import multiprocessing
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from dualres_bids import model
from dualres_bids.geometry.grids import unmask
from dualres_bids.images.apply_transforms import RunMap
from dualres_bids.options.commands import FitOptions
from dualres_bids.pipeline import run_fit
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.resources import usable_cpus


def _save(path, data, affine):
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), path)
    return path


def _stored_fit(case, cache, method, measured):
    """A case's fit. It is kept in ``cache`` for as long as the model's code stays the same."""
    code = sorted(Path(model.__file__).parent.glob("*/*.py"))
    parts = [f"{method} {measured}".encode(), *(path.read_bytes() for path in code)]
    parts += [a.tobytes() for each in case.maps for a in (each.volume.data, each.volume.affine)]
    path = cache / f"{hashlib.sha256(b''.join(parts)).hexdigest()[:24]}_fit.npz"
    if path.exists():
        return load(path, Fit)
    with tempfile.TemporaryDirectory(dir=cache) as name:
        folder, sources = Path(name), []
        for k, each in enumerate(case.maps):
            volume, noise = each.volume, None
            if measured:
                series = np.stack([unmask(null, volume.mask) for null in each.nulls], axis=3)
                noise = _save(folder / f"noise{k}.nii", series, volume.affine)
            data = np.where(volume.mask & (volume.data == 0), 1e-6, volume.data)
            sources.append(RunMap(_save(folder / f"{k}.nii", data, volume.affine), noise_map=noise))
        options = FitOptions(method=method, fill_holes=False, report=False)
        run_fit(sources, folder / "x", options, threads=1)
        return load(shutil.move(folder / "x_fit.npz", path), Fit)


def _as_in_case(record, names, fit, case):
    """The product turns the axes towards RAS; the truth is in the case's own order."""
    fine = case.maps[0].volume
    order = fit.data.header.frame.to_file_order(unmask(np.arange(len(fit.mean)), fit.data.field))
    maps = {name: getattr(record, name) for name in names}
    maps = {name: each[..., order[fine.mask]] for name, each in maps.items() if each is not None}
    return replace(record, mask=fine.mask, affine=fine.affine, **maps)


def _field(case, rule, **how):
    fit = _stored_fit(case, **how)
    field = replace(fit, marks=None).under(rule or fit.usual_rule)
    return _as_in_case(
        field, ("mean", "sd", "activation", "scores", "possible", "score", "z"), fit, case
    )


def _evidence(case, **how):
    fit = _stored_fit(case, **how)
    return _as_in_case(fit.evidence, ("mean", "sd", "score"), fit, case)


def in_parallel(task, items):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(usable_cpus(), context) as pool:
        return list(pool.map(task, items))


def _in_folder(task, item):
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        return task(item, Path(name))


def in_folders(task, items):
    """As `in_parallel`, for a task that also takes an empty folder."""
    return in_parallel(partial(_in_folder, task), items)


def fields(library, cases, method="adaptive", measured=False, rule=None):
    """Each case's posterior. With ``measured``, the fit is given the null maps."""
    how = {"cache": library.cache, "method": method, "measured": measured}
    return in_parallel(partial(_field, rule=rule, **how), cases)


def evidence(library, cases, measured=False):
    """What the areas rule is given in each case."""
    how = {"cache": library.cache, "method": "adaptive", "measured": measured}
    return in_parallel(partial(_evidence, **how), cases)
