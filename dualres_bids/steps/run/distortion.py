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
from ...datasets.surroundings.fieldmaps import UNCORRECTED, in_brief, unused
from ...errors import DataError, ParameterError
from ...files import PathLike, write_text
from ...geometry.brain import brain_mask
from ...geometry.grids import Array, Volume, apply_affine
from ...geometry.register_to_anatomy import RegistrationTarget
from ...images.itk import text_of
from ...images.nifti import Image, read_beside, read_image
from ...notices import Code, Notice
from ...preprocess.distortion.shifts import STRAINED, Readout
from ...preprocess.distortion.trials import Outcome, try_field
from ...records.distortion import Distortion, DistortionEvidence, Unwarping
from ...records.store import load, save
from ...resources import workers_for
from .. import Results
from .register import read_anatomy


@dataclass(frozen=True)
class _Field:
    """A field in Hz, the ``head`` as it lay then, and the ``name`` of what it was made from."""

    hertz: Volume
    head: Volume
    name: str
    signed: bool

    @cached_property
    def judge(self) -> RegistrationTarget:
        """The head, ready for a run to be matched to it."""
        return RegistrationTarget(replace(self.head, mask=self.head.data != 0))


def _read_field(path: PathLike, magnitude: PathLike, keys: Keys, xform: str) -> _Field:
    """Unless the ``keys`` of its sidecar say otherwise, the field is in Hz."""
    field = read_beside(path, xform).volume
    head = read_beside(magnitude, xform).volume
    sources, signed = (keys.get(key, ("", None))[1] for key in ("Sources", "SignKnown"))
    first = sources[0] if isinstance(sources, list) and sources else path
    return _Field(
        replace(field, data=field.data * (hertz_per_unit(keys, path) if "Units" in keys else 1)),
        replace(head, mask=brain_mask(head)),
        Path(str(first)).name,
        signed is not False,
    )


def _judge(
    run: Volume, field: _Field, anat: PathLike | None, xform: str
) -> tuple[RegistrationTarget, str, Array, Array] | None:
    """An undistorted image, its name, and the motions of the run and of the field onto it.

    A magnitude image often has too little contrast to be matched to a run, so the anatomy comes
    first. If neither shows that the field is of this head, there is none.
    """
    if not field.head.mask.any():
        return None
    if anat:
        anatomy = read_anatomy(anat, xform)
        own = anatomy.register(run, [np.eye(4)])
        if (theirs := anatomy.register(field.head, [np.eye(4)])).trusted and own.trusted:
            return anatomy, Path(anat).name, own.motion, theirs.motion
    if (direct := field.judge.register(run, [np.eye(4)])).trusted:
        if anat and own.trusted:
            return anatomy, Path(anat).name, own.motion, own.motion @ np.linalg.inv(direct.motion)
        return field.judge, "the field map's own image", direct.motion, np.eye(4)
    if anat and theirs.trusted:  # The run may be too distorted to register as it is.
        return anatomy, Path(anat).name, own.motion, theirs.motion
    return None


def _unwarping(run: Volume, outcome: Outcome, evidence: DistortionEvidence) -> Unwarping:
    shifts = outcome.chosen.shifts
    data = shifts.restored(run.data)
    brain = brain_mask(Volume(data, data != 0, run.affine))
    before = np.linalg.inv(outcome.chosen.match.motion) @ outcome.before.motion @ run.affine
    voxels = np.argwhere(brain)
    seen = voxels + np.outer(shifts.voxels[brain], np.eye(3)[shifts.axis])
    gaps = np.linalg.norm(apply_affine(before, seen) - apply_affine(run.affine, voxels), axis=1)
    moved = Volume(data, brain, run.affine).filled(gaps)
    return Unwarping(
        evidence, moved, run.mask, before, ndimage.binary_dilation(shifts.beyond(STRAINED))
    )


def _tried(
    image: Image, readout: Readout, field: _Field, anat: PathLike | None, xform: str, key: int
) -> Distortion:
    run = replace(image.volume, mask=brain_mask(image.volume))
    if not run.mask.any() or not (found := _judge(run, field, anat, xform)):
        return Distortion(key)
    judge, name, start, placement = found
    outcome = try_field(run, readout, field.hertz.moved(placement), judge, start)
    there = np.linalg.inv(placement) @ outcome.before.motion
    outcome = outcome.seconded(lambda: try_field(run, readout, field.hertz, field.judge, there))
    chosen = outcome.chosen
    matches = (round(float(m.information.sum()), 4) for m in (outcome.before, chosen.match))
    lead = round(outcome.lead, 1)
    direction = chosen.readout.direction(image.frame.orientation)
    evidence = DistortionEvidence(field.name, name, direction, next(matches), next(matches), lead)
    if not outcome.made:
        return Distortion(key, outcome.verdict, evidence)
    motion = np.linalg.inv(placement) @ chosen.match.motion
    return Distortion(
        key, outcome.verdict, evidence, chosen.shifts, motion, _unwarping(run, outcome, evidence)
    )


def _notices(found: Distortion, run: Path, field: _Field, readout: Readout) -> list[Notice]:
    if not (evidence := found.evidence):
        cause = (
            f"The field map {field.name} does not match this head, and may be of another person; "
            "give this session's, with its magnitude image and the T1w image."
        )
        return [unused(run, cause)]
    match = f"its match to {evidence.judge}"
    stem = run_stem(run)
    if found.shifts:
        said = {}
        if not readout.recorded:
            said[Code.POLARITY_SETTLED] = (
                f"The polarity of the phase encoding was not recorded for {stem} or its field map; "
                f"{evidence.direction} was taken, since that improves {match}."
            )
        if found.verdict == "rough":
            said[Code.DISTORTION_DOUBTFUL] = (
                f"{stem} was corrected by {field.name}, but half or twice of that would clearly "
                f"improve {match}; check the TotalReadoutTime, and the field map's times and Units."
            )
        if found.verdict == "unconfirmed":
            said[Code.DISTORTION_DOUBTFUL] = (
                f"{stem} was corrected by {field.name}, whose own image bears that out, but it "
                f"does not improve {match}; look at the outline, or use --no-correct-distortion."
            )
        return [Notice(code, text, run.name, run=stem) for code, text in said.items()]
    causes = {
        "reversed": f"With {field.name}, only the opposite polarity to {evidence.direction} "
        f"improves {match}; check the PhaseEncodingDirection of the run, and the sign or the "
        "directions of the field map.",
        "useless": f"{field.name} does not improve {match}; check the sidecars of both, whether "
        "the shim changed between them, and whether the scanner has already corrected the run.",
        "unsettled": f"Its polarity is not recorded, and {match} does not settle it; give its "
        "PhaseEncodingDirection.",
    }
    return [unused(run, causes[str(found.verdict)], Code.DISTORTION_REJECTED)]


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
    """Write a run's `Distortion`, and its corrected reference image; or else give the old one.

    ``repeat_of`` is an earlier run's, which is taken over if all that it rests on is the same.
    """
    if fieldmap_file and not magnitude_file:
        raise ParameterError("A fieldmap_file needs its magnitude_file, by which it is placed.")
    image = read_image(reference_file, xform)
    stem = run_stem(reference_file)
    run = Path(f"{stem}_bold")
    record = Path(out_dir, f"{stem}_distortion.npz")
    keys = read_keys([sidecar_file] if sidecar_file else [])
    found = Distortion(0)
    notices = [unused(run, str(keys["Fault"][1])) if "Fault" in keys else UNCORRECTED]
    if fieldmap_file and magnitude_file:
        try:
            field = _read_field(fieldmap_file, magnitude_file, keys, xform)
            readout = read_readout(read_keys(sidecars), reference_file, image.geometry.shape)
        except DataError as error:
            notices = [unused(run, in_brief(error))]
        else:
            readout = readout.inward(image.frame.orientation)
            readout = replace(readout, recorded=readout.recorded and field.signed)
            parts = image.volume.data, image.volume.affine, field.hertz.data, field.head.data
            key = zlib.crc32(b"".join([*(p.tobytes() for p in parts), f"{readout}{anat}".encode()]))
            found = load(repeat_of, Distortion) if repeat_of else found
            if found.key != key:
                with workers_for(1):
                    found = _tried(image, readout, field, anat, xform, key)
            notices = _notices(found, run, field, readout)
    results = {"distortion": save(record, found), "notices": notices}
    if not found.shifts or found.motion is None:
        return results | {"reference": Path(reference_file), "derivatives": []}
    data = found.shifts.restored(image.volume.data)
    start = Path(out_dir, stem)
    reference = image.frame.write(
        f"{start}_desc-coreg_boldref.nii.gz", data, "dualres corrected BOLD reference"
    )
    transform = write_text(
        f"{start}_from-boldref_to-fieldmap_mode-image_xfm.txt", text_of(found.motion)
    )
    derivatives = [reference, transform, fieldmap_file, magnitude_file]
    return results | {"reference": reference, "derivatives": derivatives}
