"""Cases through the same stages as ``dualres fit``, from files to the stored fit."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from dualres_bids.geometry.grids import unmask
from dualres_bids.options.commands import FitOptions
from dualres_bids.pipeline import run_fit
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.resources import usable_cpus
from dualres_bids.steps.prepare import Source


def _save(path, data, affine):
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), path)
    return path


def _fit(case, method, measured):
    with tempfile.TemporaryDirectory() as name:
        folder, sources = Path(name), []
        for k, each in enumerate(case.maps):
            volume, noise = each.volume, None
            if measured:
                series = np.stack([unmask(null, volume.mask) for null in each.nulls], axis=3)
                noise = _save(folder / f"noise{k}.nii", series, volume.affine)
            data = np.where(volume.mask & (volume.data == 0), 1e-6, volume.data)
            sources.append(Source(_save(folder / f"{k}.nii", data, volume.affine), noise_map=noise))
        options = FitOptions(method=method, fill_holes=False, report=False)
        run_fit(sources, folder / "x", options, threads=1)
        fit = load(folder / "x_fit.npz", Fit)
    # The product turns the axes towards RAS; the truth is in the case's own order.
    field, numbers = fit.field, unmask(np.arange(len(fit.mean)), fit.data.field)
    fine = case.maps[0].volume
    order = fit.data.header.frame.outward(numbers)[fine.mask]
    maps = {key: getattr(field, key)[..., order] for key in ("mean", "sd", "activation", "scores")}
    own = {"mask": fine.mask, "affine": fine.affine, "measured": field.measured}
    return type(field)(**own, **maps, adaptive=field.adaptive)


def in_parallel(task, items):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(usable_cpus(), context) as pool:
        return list(pool.map(task, items))


def fields(cases, method="adaptive", measured=False):
    """Each case's posterior. With ``measured``, the fit is given the null maps."""
    return in_parallel(partial(_fit, method=method, measured=measured), cases)
