"""Register raw runs to each other and to the anatomy. The results are transforms, not images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ...datasets.layout.paths import run_stem
from ...errors import DataError, ParameterError
from ...files import PathLike, write_text
from ...geometry.brain import brain_mask
from ...geometry.grids import Volume, voxel_volume
from ...geometry.register_to_anatomy import Coregistration, RegistrationTarget
from ...geometry.rigid import displacement
from ...images.apply_transforms import withholding
from ...images.itk import text_of
from ...images.masks import read_mask
from ...images.nifti import read_beside
from ...notices import Code, Notice
from ...options.stages import PrepareOptions
from ...records.quality import Registration
from ...records.store import save
from ...resources import workers_for
from .. import Results

#: An unconfirmed registration of two runs is still taken, unless it moves one further than this.
_PLAUSIBLE_MM = 20.0


def _read(reference: PathLike, mask: PathLike, xform: str) -> Volume:
    image = read_beside(reference, xform)
    brain = read_mask(mask, image.geometry, image.frame, reference)
    return Volume(image.volume.data, brain, image.volume.affine)


def read_anatomy(path: PathLike, xform: str) -> RegistrationTarget:
    """An anatomical image, ready for runs to be registered to it."""
    volume = read_beside(path, xform).volume
    if volume.data.max() <= max(volume.data.min(), 0):
        raise DataError.at(path, "the image is blank; give the T1w image, or remove this one.")
    return RegistrationTarget(volume)


def _onto_hub(runs: Sequence[Volume], hub: Volume) -> list[Coregistration]:
    """Each run's registration to the ``hub``. Runs that share a reference image share that."""
    target = cache(lambda: RegistrationTarget(Volume(hub.data, hub.data != 0, hub.affine)))
    known = [(hub, Coregistration(np.eye(4), 1.0))]
    for run in runs:
        alike = ((v, result) for v, result in known if np.array_equal(v.affine, run.affine))
        same = (result for volume, result in alike if np.array_equal(volume.data, run.data))
        known.append((run, next(same, None) or target().register(run, [np.eye(4)])))
    return [result for _, result in known[1:]]


def _hub_on(
    anatomy: RegistrationTarget, runs: Sequence[Volume], hubs: Sequence[int]
) -> tuple[int, Coregistration]:
    """The first of the ``hubs`` with its registration; if that fails, another that does not."""
    first = runs[hubs[0]]
    found = anatomy.register(runs[hubs[0]], [np.eye(4)])
    other = next((k for k in hubs if not np.array_equal(runs[k].data, first.data)), None)
    if found.trusted or other is None:
        return hubs[0], found
    second = anatomy.register(runs[other], [np.eye(4)])
    return (other, second) if second.trusted else (hubs[0], found)


def _through(guide: Volume, anatomy: RegistrationTarget, run: Volume) -> Coregistration:
    """A slab's registration by way of a larger image, which is as sure as its weaker link."""
    link = _onto_hub([run], guide)[0]
    outward = anatomy.register(guide, [np.eye(4)])
    return Coregistration(outward.motion @ link.motion, min(link.likeness, outward.likeness))


def register_runs(
    references: Sequence[PathLike],
    masks: Sequence[PathLike],
    out_dir: PathLike,
    options: PrepareOptions,
    anat: PathLike | None = None,
    guide: PathLike | None = None,
) -> Results:
    """Write each run's transform to ``anat``, or failing that to the run that shows most brain.

    ``guide`` is the reference image of a larger run, through which slabs can be placed.
    """
    if len(masks) != len(references):
        raise ParameterError(f"There are {len(references)} references; give a mask for each.")
    runs = [_read(*files, options.xform) for files in zip(references, masks, strict=True)]
    names = list(map(run_stem, references))
    sizes = [run.mask.sum() * voxel_volume(run.affine) for run in runs]
    hubs = [k for k, size in enumerate(sizes) if size >= 0.9 * max(sizes)]
    notices = []
    fault = ""
    likeness = None
    outward = attempt = np.eye(4)
    with workers_for(1):
        anatomy = read_anatomy(anat, options.xform) if anat else None
        hub, found = _hub_on(anatomy, runs, hubs) if anatomy else (hubs[0], None)
        if anatomy and guide and found and not found.trusted:
            larger = read_beside(guide, options.xform).volume
            guided = _through(replace(larger, mask=brain_mask(larger)), anatomy, runs[hub])
            found = guided if guided.trusted else found
        links = _onto_hub(runs, runs[hub])
        motions = [link.motion for link in links]
        unconfirmed = [k for k, link in enumerate(links) if not link.trusted]
        if anat and anatomy and found:
            likeness = round(found.likeness, 3)
            attempt = found.motion
            doubt = (
                f"{names[hub]} could not be registered to {Path(anat).name}, which may be of "
                "another person, mirrored, or damaged"
            )
            if not found.trusted and options.check_placement:
                fault = doubt
                notices.append(
                    Notice(Code.REGISTRATION_FAILED, f"{fault}, {withholding()}", Path(anat).name)
                )
            else:
                outward = attempt
                attempt = np.eye(4)
                text = f"{doubt}. The best attempt was used, because of --no-check-placement."
                if not found.trusted:
                    notices.append(Notice(Code.PLACEMENT_UNCHECKED, text, Path(anat).name))
                # Two slabs may share little with each other, and still each match the anatomy.
                for k in list(unconfirmed):
                    if (own := anatomy.register(runs[k], [outward])).trusted:
                        motions[k] = np.linalg.inv(outward) @ own.motion
                        unconfirmed.remove(k)
    if not options.check_placement:
        unconfirmed.clear()
    unplaced = None if fault else [names[k] for k in unconfirmed]
    for k in unconfirmed:
        if displacement(runs[k], motions[k]) > _PLAUSIBLE_MM:
            motions[k] = np.eye(4)
        doubt = f"{names[k]} could not be shown to lie on {names[hub]}"
        text = f"{doubt}, {withholding()} If not, leave that run out with --bids-filter-file."
        notices.append(Notice(Code.RUNS_UNREGISTERED, text, Path(references[k]).name, run=names[k]))
        fault = fault or doubt
    placed = [bool(anat) and unplaced is not None and name not in unplaced for name in names]
    targets = ["T1w" if each else "common" for each in placed]
    transforms = [
        write_text(
            Path(out_dir, str(k), f"{name}_from-boldref_to-{targets[k]}_mode-image_xfm.txt"),
            text_of(outward @ motion),
        )
        for k, (name, motion) in enumerate(zip(names, motions, strict=True))
    ]
    rejected = attempt.tolist() if anat and fault else None
    found_out = Registration(fault, likeness, rejected, unplaced or None)
    record = save(Path(out_dir, "registration.json"), found_out)
    return {"transforms": transforms, "registration": record, "notices": notices}
