"""Register raw runs to each other and to the anatomy. The results are transforms, not images.

Each run is registered to the hub, a run that shows most brain, and the hub to the anatomy.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ...datasets.layout.paths import run_stem
from ...errors import DataError, ParameterError
from ...files import PathLike, write_text
from ...geometry.brain import brain_mask
from ...geometry.grids import Array, Volume, voxel_volume
from ...geometry.register_to_anatomy import Coregistration, RegistrationTarget
from ...geometry.rigid import displacement
from ...images.apply_transforms import withholding
from ...images.itk import text_of
from ...images.masks import read_mask
from ...images.nifti import read_companion
from ...notices import Code, Notice
from ...options.stages import PrepareOptions
from ...records.quality import Registration
from ...records.store import save
from ...resources import workers_for
from .. import Results

#: An unconfirmed registration of two runs is still taken, unless it moves one further than this.
#: It was set by judgement.
_MOST_UNCONFIRMED_MM = 20.0
#: A run can be the hub if it shows this share of the largest run's brain volume.
_HUB_SHARE = 0.9


def _read_run(reference: PathLike, mask: PathLike, xform: str) -> Volume:
    image = read_companion(reference, xform)
    brain = read_mask(mask, image.geometry, image.frame, reference)
    return Volume(image.volume.data, brain, image.volume.affine)


def read_anatomy(path: PathLike, xform: str) -> RegistrationTarget:
    """An anatomical image, ready for runs to be registered to it."""
    volume = read_companion(path, xform).volume
    if volume.data.max() <= max(volume.data.min(), 0):
        raise DataError.at(path, "the image is blank; give the T1w image, or remove this one.")
    return RegistrationTarget(volume)


def _are_identical(first: Volume, second: Volume) -> bool:
    return np.array_equal(first.affine, second.affine) and np.array_equal(first.data, second.data)


def _register_to_hub(runs: Sequence[Volume], hub: Volume) -> list[Coregistration]:
    """Each run's registration to the ``hub``. Runs that share a reference image share that."""
    target = cache(lambda: RegistrationTarget(Volume(hub.data, hub.data != 0, hub.affine)))
    registered = [(hub, Coregistration(np.eye(4), 1.0))]
    for run in runs:
        reusable = (result for volume, result in registered if _are_identical(volume, run))
        registration = next(reusable, None) or target().register(run, [np.eye(4)])
        registered.append((run, registration))
    return [registration for _, registration in registered[1:]]


def _choose_hub(
    anatomy: RegistrationTarget, runs: Sequence[Volume], candidates: Sequence[int]
) -> tuple[int, Coregistration]:
    """The hub's index among the ``runs``, and its registration to the anatomy.

    It is the first of the ``candidates``, unless that fails and the next different one does not.
    """
    first = candidates[0]
    registration = anatomy.register(runs[first], [np.eye(4)])
    different = (k for k in candidates if not np.array_equal(runs[k].data, runs[first].data))
    second = next(different, None)
    if registration.trusted or second is None:
        return first, registration
    alternative = anatomy.register(runs[second], [np.eye(4)])
    return (second, alternative) if alternative.trusted else (first, registration)


def _register_through_guide(
    guide_file: PathLike, anatomy: RegistrationTarget, slab: Volume, xform: str
) -> Coregistration:
    """A slab's registration by way of a larger image, which is as sure as its weaker link."""
    guide = read_companion(guide_file, xform).volume
    guide = replace(guide, mask=brain_mask(guide))
    to_guide = _register_to_hub([slab], guide)[0]
    to_anatomy = anatomy.register(guide, [np.eye(4)])
    likeness = min(to_guide.likeness, to_anatomy.likeness)
    return Coregistration(to_anatomy.motion @ to_guide.motion, likeness)


def _write_transforms(
    stems: Sequence[str], matrices: Sequence[Array], on_anatomy: Sequence[bool], out_dir: PathLike
) -> list[Path]:
    """Write each run's transform, in a folder of its own since two runs may have one name."""
    files = []
    for k, stem in enumerate(stems):
        space = "T1w" if on_anatomy[k] else "common"
        path = Path(out_dir, str(k), f"{stem}_from-boldref_to-{space}_mode-image_xfm.txt")
        files.append(write_text(path, text_of(matrices[k])))
    return files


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
    runs = [_read_run(*files, options.xform) for files in zip(references, masks, strict=True)]
    stems = list(map(run_stem, references))
    brain_sizes = [run.mask.sum() * voxel_volume(run.affine) for run in runs]
    candidates = [k for k, size in enumerate(brain_sizes) if size >= _HUB_SHARE * max(brain_sizes)]
    hub = candidates[0]
    hub_on_anatomy = None
    hub_to_common = np.eye(4)
    rejected = np.eye(4)
    notices = []
    fault = ""
    with workers_for(1):
        anatomy = read_anatomy(anat, options.xform) if anat else None
        if anatomy:
            hub, hub_on_anatomy = _choose_hub(anatomy, runs, candidates)
            if guide and not hub_on_anatomy.trusted:
                guided = _register_through_guide(guide, anatomy, runs[hub], options.xform)
                if guided.trusted:
                    hub_on_anatomy = guided
        links = _register_to_hub(runs, runs[hub])
        to_hub = [link.motion for link in links]
        unconfirmed = [k for k, link in enumerate(links) if not link.trusted]

        if anat and hub_on_anatomy and not hub_on_anatomy.trusted:
            doubt = (
                f"{stems[hub]} could not be registered to {Path(anat).name}, which may be of "
                "another person, mirrored, or damaged"
            )
            if options.check_placement:
                fault = doubt
                rejected = hub_on_anatomy.motion
                text = f"{fault}, {withholding()}"
                notices.append(Notice(Code.REGISTRATION_FAILED, text, Path(anat).name))
            else:
                text = f"{doubt}. The best attempt was used, because of --no-check-placement."
                notices.append(Notice(Code.PLACEMENT_UNCHECKED, text, Path(anat).name))
        if anatomy and hub_on_anatomy and not fault:
            hub_to_common = hub_on_anatomy.motion
            # Two slabs may share little with each other, and still each match the anatomy.
            for k in list(unconfirmed):
                direct = anatomy.register(runs[k], [hub_to_common])
                if direct.trusted:
                    to_hub[k] = np.linalg.inv(hub_to_common) @ direct.motion
                    unconfirmed.remove(k)

    if not options.check_placement:
        unconfirmed.clear()
    hub_is_placed = bool(anat) and not fault
    unplaced = [] if fault else [stems[k] for k in unconfirmed]
    for k in unconfirmed:
        if displacement(runs[k], to_hub[k]) > _MOST_UNCONFIRMED_MM:
            to_hub[k] = np.eye(4)
        doubt = f"{stems[k]} could not be shown to lie on {stems[hub]}"
        text = f"{doubt}, {withholding()} If not, leave that run out with --bids-filter-file."
        notices.append(Notice(Code.RUNS_UNREGISTERED, text, Path(references[k]).name, run=stems[k]))
        fault = fault or doubt

    on_anatomy = [hub_is_placed and stem not in unplaced for stem in stems]
    to_common = [hub_to_common @ matrix for matrix in to_hub]
    transforms = _write_transforms(stems, to_common, on_anatomy, out_dir)
    registration = Registration(
        fault=fault,
        likeness=round(hub_on_anatomy.likeness, 3) if hub_on_anatomy else None,
        rejected=rejected.tolist() if anat and fault else None,
        unplaced=unplaced or None,
    )
    record = save(Path(out_dir, "registration.json"), registration)
    return {"transforms": transforms, "registration": record, "notices": notices}
