"""Interfaces that turn what a lab has into the images of a fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from ..datasets.analyses.results import read_analysis
from ..errors import ParameterError
from ..images.apply_transforms import RunMap
from ..images.statistics import IS_Z, maps_beside
from ..notices import Notice
from ..options.stages import NODE_HIGH_PASS, FirstLevelOptions, HeaderOptions, PrepareOptions
from ..records.codec import Tree, decode, encode
from ..records.migrations import notice_from
from ..stages import Values, call
from ..steps.fit.prepare import prepare_images
from ..steps.run import firstlevel
from .base import InFile, InputSpec, NotesSpec, StepInterface, WarningsSpec
from .options import ResourceSpec, takes

#: The inputs that have an entry for each image.
PER_IMAGE = (
    "masks",
    "transforms",
    "targets",
    "references",
    "dofs",
    "groups",
    "noise_maps",
    "run_files",
)


def _per_image(kind: traits.TraitType, description: str) -> InputMultiObject:
    order = "one entry for each z map, highres first; None where there is none"
    return InputMultiObject(traits.Either(None, kind), desc=f"{description} ({order})")


@takes(PrepareOptions)
class ImagesSpec(ResourceSpec):
    """The images of a fit."""

    highres = InFile(desc="the high-resolution z map, unless data_file is given")
    stdres = InputMultiObject(
        traits.Either(None, InFile()),
        desc="the other z maps of the same contrast, usually at standard resolution",
    )
    masks = _per_image(InFile(), "brain masks, each on the grid of its z map")
    omask = InFile(desc="a mask, on the grid of highres, of further voxels to predict")
    transforms = _per_image(
        InFile(), "rigid transforms to the common space, as ITK files, LTA files or 4 x 4 matrices"
    )
    targets = _per_image(
        InFile(), "the anatomical images that the transforms lead to, and are checked against"
    )
    references = _per_image(
        InFile(), "BOLD reference images, by which transforms are checked and align registers runs"
    )
    dofs = _per_image(
        traits.Float(), "degrees of freedom of the maps that are t maps; infinity declares a z map"
    )
    groups = _per_image(
        traits.Str(), "labels of repeated runs; those with one label and one grid are averaged"
    )
    noise_maps = _per_image(
        InFile(), "the noise_maps of FitFirstLevel, from which each run's noise is measured"
    )
    run_files = _per_image(
        InFile(),
        "the run_files of FitFirstLevel, by which late and transient responses are fitted and "
        "failed runs are known",
    )
    leave_out = traits.Bool(desc="leave out the runs that failed, provided that another remains")
    function = traits.Str(
        desc="what the task maps, such as right-hand or language; it needs labelled_file or an MNI "
        "space"
    )
    labelled_file = InFile(
        desc="the labelled_file of LabelAnatomy, which shows where the function is expected"
    )
    space = traits.Str(
        desc="the common space's BIDS label; in an MNI space the atlas shows where the function is "
        "expected"
    )
    notes = InputMultiObject(
        traits.Either(traits.Str(), traits.Dict()),
        desc="warnings of earlier nodes to carry into the summary, as sentences or as notices",
    )

    def files_read(self) -> list[Path]:
        """The inputs' files, and the maps beside them that tell whether one is of an F test."""
        neighbours = [other for path in self.paths() for other in maps_beside(Path(path))]
        return super().files_read() + neighbours


def _sources(paths: Sequence[str], lists: Mapping[str, Sequence[Any]]) -> list[RunMap]:
    """A `RunMap` for each path, from ``lists`` named after its fields in the plural (``masks``)."""
    for name, values in lists.items():
        if len(values) not in (0, len(paths)):
            raise ParameterError(
                f"There are {len(paths)} images but {len(values)} {name}; give one for each image, "
                "with None where there is none."
            )
    by_field = {name.removesuffix("s"): values for name, values in lists.items() if values}
    return [
        RunMap(path, **{field: values[k] for field, values in by_field.items()})
        for k, path in enumerate(paths)
    ]


def _notice(note: str | Tree) -> Notice:
    if isinstance(note, str):
        return notice_from(note)
    try:
        return decode(note, Notice)
    except (LookupError, AttributeError):
        raise ParameterError(
            f"The note {note} lacks a known Code or a Message; give a sentence, or an entry of "
            "another node's notices."
        ) from None


def prepare_from(values: dict[str, Any]) -> Values:
    """Run `prepare_images` on the inputs of an `ImagesSpec`."""
    paths = [values["highres"], *filter(None, values.get("stdres", []))]
    sources = _sources(paths, {name: values.get(name, []) for name in PER_IMAGE})
    notices = [_notice(note) for note in values.get("notes", [])]
    return call(prepare_images, values | {"sources": sources, "notices": notices})


class _PrepareIn(ImagesSpec):
    highres = InFile(mandatory=True, desc="the high-resolution z map, whose grid the results have")


class _PrepareOut(WarningsSpec):
    data_file = File(
        exists=True, desc="the checked z maps in one space, for the data_file of the later nodes"
    )


class PrepareImages(StepInterface):
    """Bring the z maps of one contrast into a common space, and check them.

    Transforms change only a map's affine, so nothing is resampled. Repeated runs are averaged. The
    node warns of maps that lack signal, do not lie on each other or have doubtful headers. It is
    the first node of a fit.
    """

    input_spec = _PrepareIn
    output_spec = _PrepareOut

    def _compute(self, values: dict[str, Any]) -> Values:
        return prepare_from(values)


class _FeatIn(InputSpec):
    feat_dir = InFile(
        mandatory=True, desc="a first-level FEAT directory, SPM folder or AFNI bucket"
    )
    contrast = traits.Either(
        traits.Int(),
        traits.Str(),
        desc="the contrast's name or number; it may be left out if there is only one",
    )


class _FeatOut(NotesSpec):
    statistic = File(desc="the contrast's z map, or its t map if there is no z map")
    dof = traits.Float(desc="the degrees of freedom, if statistic is a t map")
    mask = File(desc="the analysis's brain mask, if it has one")
    reference = File(desc="the run's reference image, such as FEAT's example_func")
    transform = File(desc="the FLIRT matrix from reference to anat, if the run was registered")
    anat = File(desc="the anatomical image that the run was registered to (FEAT's reg/highres)")
    space = traits.Str(desc="the BIDS label of the analysed run's space, if that is known")
    name = traits.Str(desc="the contrast's name, or its number if it has none")


class ReadFeat(StepInterface):
    """Find one contrast's files in a finished first-level analysis by FEAT, SPM or AFNI.

    The outputs suit the inputs of `PrepareImages`. Those that the analysis lacks stay undefined.
    The node runs every time.
    """

    input_spec = _FeatIn
    output_spec = _FeatOut
    _always_run = True  # Nipype does not hash what a directory holds.

    def _compute(self, values: dict[str, Any]) -> Values:
        contrast = str(values["contrast"]) if "contrast" in values else None
        analysis = read_analysis(values["feat_dir"], contrast)
        return vars(analysis) | {"dof": None if analysis.dof == IS_Z else analysis.dof}


@takes(FirstLevelOptions, *(name for name in FirstLevelOptions.declared() if name != "high_pass"))
@takes(HeaderOptions)
class _FirstLevelIn(ResourceSpec):
    bold_file = InFile(mandatory=True, desc="a preprocessed, unsmoothed BOLD run")
    events_file = InFile(mandatory=True, desc="the run's BIDS events table")
    sidecars = InputMultiObject(
        InFile(),
        mandatory=True,
        desc="the run's JSON sidecars, of which a later one overrides an earlier one; after "
        "CorrectMotion, give that node's sidecars",
    )
    contrasts = traits.Dict(
        traits.Str(),
        traits.Dict(traits.Str(), traits.Float()),
        mandatory=True,
        desc="the contrasts: for each one's label, the weight of each condition",
    )
    mask_file = InFile(desc="the run's brain mask; without it, the mean image is thresholded")
    confounds_file = InFile(desc="the run's confounds table, with fMRIPrep's column names")
    high_pass = traits.Float(
        NODE_HIGH_PASS, usedefault=True, desc=FirstLevelOptions.declared()["high_pass"].help
    )
    fixed_high_pass = traits.Bool(
        desc="never lower high_pass for a slow design; if this is not set, only the default "
        "high_pass is lowered"
    )


class _FirstLevelOut(NotesSpec):
    zmaps = traits.List(File(exists=True), desc="a z map for each contrast, sorted by label")
    noise_maps = traits.List(
        File(exists=True),
        desc="for each z map, a series of z maps of made-up designs, which show the run's noise; "
        "for PrepareImages",
    )
    run_files = traits.List(
        File(exists=True),
        desc="for each z map, the record of the run's checks and time courses; for PrepareImages "
        "and CollectQuality",
    )
    contrast_notices = traits.List(
        traits.List(traits.Dict()), desc="for each z map, the notices that concern it"
    )


class FitFirstLevel(StepInterface):
    """Fit an unsmoothed first-level model to one BOLD run, and write a z map of each contrast.

    The node first checks the run's timing and its blocks. By default it fits the delay of the
    response, and leaves out stretches in which the patient moved or stopped the task.
    """

    input_spec = _FirstLevelIn
    output_spec = _FirstLevelOut

    def _default_warning(self, values: dict[str, Any]) -> str | None:
        if values["high_pass"] != NODE_HIGH_PASS or "fixed_high_pass" in values:
            return None
        return (
            f"has its default high pass of {NODE_HIGH_PASS} Hz, where the app's is "
            f"{FirstLevelOptions.high_pass}; set high_pass, or fixed_high_pass to keep it."
        )

    def _compute(self, values: dict[str, Any]) -> Values:
        # Nipype's hash ignores a dictionary's order, so the result must too.
        contrasts = dict(sorted(values["contrasts"].items()))
        values.setdefault("fixed_high_pass", values["high_pass"] != NODE_HIGH_PASS)
        results = call(firstlevel.fit_first_level, values | {"contrasts": contrasts})
        notices = (notice for result in results for notice in result.notices)
        return {
            "zmaps": [result.zmap for result in results],
            "noise_maps": [result.noise_map for result in results],
            "run_files": [result.run_file for result in results],
            "contrast_notices": [list(map(encode, result.notices)) for result in results],
            "notices": list(dict.fromkeys(notices)),
        }
