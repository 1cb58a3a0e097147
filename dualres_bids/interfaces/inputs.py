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
    order = "one for each image, high resolution first; None for none"
    return InputMultiObject(traits.Either(None, kind), desc=f"{description} ({order})")


@takes(PrepareOptions)
class ImagesSpec(ResourceSpec):
    """The images of a fit."""

    highres = InFile(desc="the high-resolution z map")
    stdres = InputMultiObject(
        traits.Either(None, InFile()), desc="other z maps of the same contrast"
    )
    masks = _per_image(InFile(), "brain masks")
    omask = InFile(desc="more voxels of the high-resolution grid to predict")
    transforms = _per_image(InFile(), "rigid transforms to the common space: ITK, LTA or 4 x 4")
    targets = _per_image(InFile(), "the anatomical images that the runs are registered to")
    references = _per_image(InFile(), "BOLD reference images, for align")
    dofs = _per_image(traits.Float(), "degrees of freedom of t maps; infinity says z")
    groups = _per_image(traits.Str(), "labels of repeated runs, averaged if on one grid")
    noise_maps = _per_image(InFile(), "series of z maps of made-up designs, from FitFirstLevel")
    run_files = _per_image(InFile(), "from FitFirstLevel, to fit late tissue and know failed runs")
    leave_out = traits.Bool(desc="do without the runs that failed, if others did not")
    function = traits.Str(desc="what the task maps, such as right-hand or language")
    labelled_file = InFile(desc="from LabelAnatomy, to place the function in the patient's space")
    space = traits.Str(desc="the common space's BIDS label, to place the function in MNI space")
    notes = InputMultiObject(
        traits.Either(traits.Str(), traits.Dict()),
        desc="earlier warnings to carry into the summary, as sentences or as notices",
    )

    def files_read(self) -> list[Path]:
        """Also the maps that tell whether a z map is of an F test."""
        return super().files_read() + [m for p in self.paths() for m in maps_beside(Path(p))]


def _sources(paths: Sequence[str], lists: Mapping[str, Sequence[Any]]) -> list[RunMap]:
    """Sources from parallel lists named after their fields, in the plural, such as ``masks``."""
    for name, values in lists.items():
        if len(values) not in (0, len(paths)):
            raise ParameterError(
                f"There are {len(paths)} images but {len(values)} {name}; give one for each image, "
                "with None where there is none."
            )
    given = {name.removesuffix("s"): values for name, values in lists.items() if values}
    return [RunMap(path, **{n: v[k] for n, v in given.items()}) for k, path in enumerate(paths)]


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
    """Run the first step on the inputs of an `ImagesSpec`."""
    paths = [values["highres"], *filter(None, values.get("stdres", []))]
    sources = _sources(paths, {name: values.get(name, []) for name in PER_IMAGE})
    notices = [_notice(note) for note in values.get("notes", [])]
    return call(prepare_images, values | {"sources": sources, "notices": notices})


class _PrepareIn(ImagesSpec):
    highres = InFile(mandatory=True, desc="the high-resolution z map")


class _PrepareOut(WarningsSpec):
    data_file = File(exists=True, desc="the checked images in one space")


class PrepareImages(StepInterface):
    """Read the maps, apply transforms to their affines, average repeats, and run the guards."""

    input_spec = _PrepareIn
    output_spec = _PrepareOut

    def _compute(self, values: dict[str, Any]) -> Values:
        return prepare_from(values)


class _FeatIn(InputSpec):
    feat_dir = InFile(
        mandatory=True, desc="a first-level FEAT directory, SPM folder or AFNI bucket"
    )
    contrast = traits.Either(traits.Int(), traits.Str(), desc="a contrast's name or number")


class _FeatOut(NotesSpec):
    statistic = File(desc="the z map, or the t map if there is none")
    dof = traits.Float(desc="degrees of freedom, if statistic is a t map")
    mask = File(desc="the brain mask")
    reference = File(desc="example_func")
    transform = File(desc="the FLIRT matrix from example_func to anat")
    anat = File(desc="reg/highres")
    space = traits.Str(desc="the space in the name of FEAT's input, for LocateAnatomy")
    name = traits.Str(desc="the contrast's name, or its number if it has none")


class ReadFeat(StepInterface):
    """Find one contrast's files in a FEAT directory, or in the results of SPM or AFNI."""

    input_spec = _FeatIn
    output_spec = _FeatOut
    _always_run = True  # Nipype does not hash what a directory holds.

    def _compute(self, values: dict[str, Any]) -> Values:
        contrast = str(values["contrast"]) if "contrast" in values else None
        run = read_analysis(values["feat_dir"], contrast)
        return vars(run) | {"dof": None if run.dof == IS_Z else run.dof}


@takes(FirstLevelOptions, *(name for name in FirstLevelOptions.declared() if name != "high_pass"))
@takes(HeaderOptions)
class _FirstLevelIn(ResourceSpec):
    bold_file = InFile(mandatory=True, desc="a preprocessed, unsmoothed BOLD run")
    events_file = InFile(mandatory=True, desc="its BIDS events")
    sidecars = InputMultiObject(
        InFile(), mandatory=True, desc="its JSON sidecars, the nearest last"
    )
    contrasts = traits.Dict(
        traits.Str(),
        traits.Dict(traits.Str(), traits.Float()),
        mandatory=True,
        desc="for each contrast's label, the weight of each condition",
    )
    mask_file = InFile(desc="its brain mask")
    confounds_file = InFile(desc="its confounds table")
    high_pass = traits.Float(
        NODE_HIGH_PASS, usedefault=True, desc=FirstLevelOptions.declared()["high_pass"].help
    )
    fixed_high_pass = traits.Bool(desc="keep even the default high_pass, however slow the design")


class _FirstLevelOut(NotesSpec):
    zmaps = traits.List(File(exists=True), desc="a z map for each contrast, sorted by label")
    noise_maps = traits.List(File(exists=True), desc="for each z map, a series of its noise alone")
    run_files = traits.List(
        File(exists=True), desc="for each z map, the input of PrepareImages and CollectQuality"
    )
    contrast_notices = traits.List(
        traits.List(traits.Dict()), desc="for each z map, those that concern it"
    )


class FitFirstLevel(StepInterface):
    """Check a run's timing and its blocks, and fit an unsmoothed first-level model."""

    input_spec = _FirstLevelIn
    output_spec = _FirstLevelOut

    def _departure(self, values: dict[str, Any]) -> str | None:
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
        return {
            "zmaps": [each.zmap for each in results],
            "noise_maps": [each.noise_map for each in results],
            "run_files": [each.quality for each in results],
            "contrast_notices": [list(map(encode, each.notices)) for each in results],
            "notices": list(dict.fromkeys(n for each in results for n in each.notices)),
        }
