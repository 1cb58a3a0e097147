"""Place a field on a raw run, and correct its reference image if the anatomy bears that out."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...datasets.design.readouts import hertz_per_unit, read_readout
from ...datasets.design.timing import Keys, read_keys
from ...datasets.layout.paths import run_stem
from ...datasets.surroundings.fieldmaps import UNCORRECTED, in_brief, uncorrected_notice
from ...errors import DataError, ParameterError
from ...files import PathLike, write_text
from ...geometry.brain import brain_mask
from ...geometry.grids import Array, Volume, apply_affine
from ...geometry.register_to_anatomy import RegistrationTarget
from ...images.itk import text_of
from ...images.nifti import Image, read_companion, read_image
from ...notices import Code, Notice
from ...preprocess.distortion.shifts import DOUBTFUL_JACOBIAN, Readout
from ...preprocess.distortion.trials import Outcome, try_field
from ...records.distortion import Distortion, DistortionEvidence, Unwarping
from ...records.store import load, save
from ...resources import workers_for
from .. import Results
from .register import read_anatomy


@dataclass(frozen=True)
class _FieldMap:
    """A field in Hz, the undistorted ``head`` as it lay then, and the ``name`` of their source."""

    hertz: Volume
    head: Volume
    name: str
    sign_known: bool

    @cached_property
    def target(self) -> RegistrationTarget:
        """The head, ready for a run to be registered to it."""
        return RegistrationTarget(replace(self.head, mask=self.head.data != 0))


@dataclass(frozen=True)
class _Undistorted:
    """The undistorted image that a correction is tested against, and its ``name`` in messages.

    The rigid transforms (4, 4) ``from_run`` and ``from_field`` lead onto it.
    """

    target: RegistrationTarget
    name: str
    from_run: Array
    from_field: Array


def _read_field_map(path: PathLike, magnitude: PathLike, keys: Keys, xform: str) -> _FieldMap:
    """Read a field and its head. Unless the ``keys`` of its sidecar give units, it is in Hz."""
    field = read_companion(path, xform).volume
    head = read_companion(magnitude, xform).volume
    sources = keys["Sources"][1] if "Sources" in keys else None
    sign_known = keys["SignKnown"][1] if "SignKnown" in keys else None
    first_source = sources[0] if isinstance(sources, list) and sources else path
    to_hertz = hertz_per_unit(keys, path) if "Units" in keys else 1
    return _FieldMap(
        hertz=replace(field, data=field.data * to_hertz),
        head=replace(head, mask=brain_mask(head)),
        name=Path(str(first_source)).name,
        sign_known=sign_known is not False,
    )


def _choose_undistorted(
    run: Volume, field: _FieldMap, anat: PathLike | None, xform: str
) -> _Undistorted | None:
    """The image to test a correction against, or ``None`` if the field may be of another head.

    A magnitude image often has too little contrast to be matched to a run, so the anatomy comes
    first.
    """
    if not field.head.mask.any():
        return None
    if anat:
        anatomy = read_anatomy(anat, xform)
        run_on_anatomy = anatomy.register(run, [np.eye(4)])
        field_on_anatomy = anatomy.register(field.head, [np.eye(4)])
        by_anatomy = _Undistorted(
            anatomy, Path(anat).name, run_on_anatomy.motion, field_on_anatomy.motion
        )
        if field_on_anatomy.trusted and run_on_anatomy.trusted:
            return by_anatomy
    run_on_field = field.target.register(run, [np.eye(4)])
    if run_on_field.trusted:
        if anat and run_on_anatomy.trusted:
            through_run = run_on_anatomy.motion @ np.linalg.inv(run_on_field.motion)
            return replace(by_anatomy, from_field=through_run)
        name = "the field map's own image"
        return _Undistorted(field.target, name, run_on_field.motion, np.eye(4))
    if anat and field_on_anatomy.trusted:  # The run may be too distorted to register as it is.
        return by_anatomy
    return None


def _unwarping(run: Volume, outcome: Outcome, evidence: DistortionEvidence) -> Unwarping:
    """How far the correction shifts each brain voxel, and where it squeezes or stretches tissue.

    A shift is measured in mm from where the uncorrected run would have been registered.
    """
    shifts = outcome.chosen.shifts
    corrected = shifts.unwarped(run.data)
    brain = brain_mask(Volume(corrected, corrected != 0, run.affine))
    before_affine = np.linalg.inv(outcome.chosen.match.motion) @ outcome.before.motion @ run.affine
    voxels = np.argwhere(brain)
    distorted_voxels = voxels + np.outer(shifts.voxels[brain], np.eye(3)[shifts.axis])
    shift_mm = np.linalg.norm(
        apply_affine(before_affine, distorted_voxels) - apply_affine(run.affine, voxels), axis=1
    )
    shift_map = Volume(corrected, brain, run.affine).filled(shift_mm)
    strained = ndimage.binary_dilation(shifts.beyond(DOUBTFUL_JACOBIAN))
    return Unwarping(evidence, shift_map, run.mask, before_affine, strained)


def _try_correction(
    image: Image, readout: Readout, field: _FieldMap, anat: PathLike | None, xform: str, key: int
) -> Distortion:
    """Test a field on a reference image. The record has shifts only if they are to be applied."""
    run = replace(image.volume, mask=brain_mask(image.volume))
    undistorted = _choose_undistorted(run, field, anat, xform) if run.mask.any() else None
    if not undistorted:
        return Distortion(key)
    placed_field = field.hertz.moved(undistorted.from_field)
    outcome = try_field(run, readout, placed_field, undistorted.target, undistorted.from_run)
    to_field = np.linalg.inv(undistorted.from_field)
    uncorrected_to_field = to_field @ outcome.before.motion
    outcome = outcome.with_second_opinion(
        lambda: try_field(run, readout, field.hertz, field.target, uncorrected_to_field)
    )
    chosen = outcome.chosen
    evidence = DistortionEvidence(
        fieldmap=field.name,
        judge=undistorted.name,
        direction=chosen.readout.direction(image.frame.orientation),
        match_before=round(float(outcome.before.information.sum()), 4),
        match_after=round(float(chosen.match.information.sum()), 4),
        lead=round(outcome.lead, 1),
    )
    if not outcome.is_applied:
        return Distortion(key, outcome.verdict, evidence)
    corrected_to_field = to_field @ chosen.match.motion
    unwarping = _unwarping(run, outcome, evidence)
    return Distortion(key, outcome.verdict, evidence, chosen.shifts, corrected_to_field, unwarping)


def _key_of(reference: Volume, field: _FieldMap, readout: Readout, anat: PathLike | None) -> int:
    """A checksum of what a correction rests on, by which a repeat can reuse it."""
    arrays = reference.data, reference.affine, field.hertz.data, field.head.data
    parts = [*(array.tobytes() for array in arrays), f"{readout}{anat}".encode()]
    return zlib.crc32(b"".join(parts))


def _notices(distortion: Distortion, run: Path, field: _FieldMap, readout: Readout) -> list[Notice]:
    """The doubts about a correction that was made, or the reason why none was."""
    if not (evidence := distortion.evidence):
        cause = (
            f"The field map {field.name} does not match this head, and may be of another person; "
            "give this session's, with its magnitude image and the T1w image."
        )
        return [uncorrected_notice(run, cause)]
    match = f"its match to {evidence.judge}"
    stem = run_stem(run)
    if distortion.shifts:
        messages = {}
        if not readout.recorded:
            messages[Code.POLARITY_SETTLED] = (
                f"The polarity of the phase encoding was not recorded for {stem} or its field map; "
                f"{evidence.direction} was taken, since that improves {match}."
            )
        if distortion.verdict == "rough":
            messages[Code.DISTORTION_DOUBTFUL] = (
                f"{stem} was corrected by {field.name}, but half or twice of that would clearly "
                f"improve {match}; check the TotalReadoutTime, and the field map's times and Units."
            )
        if distortion.verdict == "unconfirmed":
            messages[Code.DISTORTION_DOUBTFUL] = (
                f"{stem} was corrected by {field.name}, whose own image bears that out, but it "
                f"does not improve {match}; look at the outline, or use --no-correct-distortion."
            )
        return [Notice(code, text, run.name, run=stem) for code, text in messages.items()]
    causes = {
        "reversed": f"With {field.name}, only the opposite polarity to {evidence.direction} "
        f"improves {match}; check the PhaseEncodingDirection of the run, and the sign or the "
        "directions of the field map.",
        "useless": f"{field.name} does not improve {match}; check the sidecars of both, whether "
        "the shim changed between them, and whether the scanner has already corrected the run.",
        "unsettled": f"Its polarity is not recorded, and {match} does not settle it; give its "
        "PhaseEncodingDirection.",
    }
    return [uncorrected_notice(run, causes[str(distortion.verdict)], Code.DISTORTION_REJECTED)]


def correct_distortion(
    reference_file: PathLike,
    sidecars: Sequence[PathLike],
    out_dir: PathLike,
    xform: str,
    *,
    fieldmap_file: PathLike | None = None,
    magnitude_file: PathLike | None = None,
    sidecar_file: PathLike | None = None,
    anat: PathLike | None = None,
    repeat_of: PathLike | None = None,
) -> Results:
    """Write a run's `Distortion` and its corrected reference image.

    If no correction is made, the resulting ``reference`` is the given one. ``repeat_of`` is an
    earlier run's `Distortion`, which is reused if all that it rests on is the same.
    """
    if fieldmap_file and not magnitude_file:
        raise ParameterError("A fieldmap_file needs its magnitude_file, by which it is placed.")
    image = read_image(reference_file, xform)
    stem = run_stem(reference_file)
    run = Path(f"{stem}_bold")
    keys = read_keys([sidecar_file] if sidecar_file else [])
    distortion = Distortion(0)
    notices = [uncorrected_notice(run, str(keys["Fault"][1])) if "Fault" in keys else UNCORRECTED]
    if fieldmap_file and magnitude_file:
        try:
            field = _read_field_map(fieldmap_file, magnitude_file, keys, xform)
            readout = read_readout(read_keys(sidecars), reference_file, image.geometry.shape)
        except DataError as error:
            notices = [uncorrected_notice(run, in_brief(error))]
        else:
            readout = readout.from_file_order(image.frame.orientation)
            readout = replace(readout, recorded=readout.recorded and field.sign_known)
            key = _key_of(image.volume, field, readout, anat)
            if repeat_of:
                distortion = load(repeat_of, Distortion)
            if distortion.key != key:
                with workers_for(1):
                    distortion = _try_correction(image, readout, field, anat, xform, key)
            notices = _notices(distortion, run, field, readout)
    prefix = Path(out_dir, stem)
    results = {"distortion": save(Path(f"{prefix}_distortion.npz"), distortion), "notices": notices}
    if not distortion.shifts or distortion.motion is None:
        return results | {"reference": Path(reference_file), "derivatives": []}
    corrected = distortion.shifts.unwarped(image.volume.data)
    reference = image.frame.write(
        f"{prefix}_desc-coreg_boldref.nii.gz", corrected, "dualres corrected BOLD reference"
    )
    transform = write_text(
        f"{prefix}_from-boldref_to-fieldmap_mode-image_xfm.txt", text_of(distortion.motion)
    )
    derivatives = [reference, transform, fieldmap_file, magnitude_file]
    return results | {"reference": reference, "derivatives": derivatives}
