"""Interfaces that turn what a lab has into the images of a fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    File,
    InputMultiObject,
    TraitedSpec,
    traits,
)

from ..datasets.analyses.results import read_analysis
from ..errors import ParameterError
from ..images.statistics import IS_Z
from ..notices import Notice
from ..options.stages import FirstLevelOptions, HeaderOptions, PrepareOptions
from ..records.codec import Tree, decode, encode
from ..records.inputs import Prepared
from ..records.migrations import notice_from
from ..records.store import load
from ..steps import firstlevel
from ..steps.prepare import Source, prepare_images
from .base import InFile, InputSpec, Stage, log_notices, notice_outputs, notices_trait
from .options import ResourceSpec, takes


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
    notes = InputMultiObject(
        traits.Either(traits.Str(), traits.Dict()),
        desc="earlier warnings to carry into the summary, as sentences or as notices",
    )


def _sources(paths: Sequence[str], lists: Mapping[str, Sequence[Any]]) -> list[Source]:
    """Sources from parallel lists named after their fields, in the plural, such as ``masks``."""
    for name, values in lists.items():
        if len(values) not in (0, len(paths)):
            raise ParameterError(
                f"There are {len(paths)} images but {len(values)} {name}; give one for each image, "
                "with None where there is none."
            )
    given = {name.removesuffix("s"): values for name, values in lists.items() if values}
    return [Source(path, **{n: v[k] for n, v in given.items()}) for k, path in enumerate(paths)]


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


def prepare_from(stage: Stage, highres: str, folder: Path) -> Path:
    """Run the first step on the inputs of an `ImagesSpec`."""
    lists = stage._given(
        "masks", "transforms", "targets", "references", "dofs", "groups", "noise_maps"
    )
    return prepare_images(
        _sources([highres, *filter(None, stage.inputs.stdres or [])], lists),
        folder / "data.npz",
        stage._options(PrepareOptions),
        notices=[_notice(note) for note in stage.inputs.notes or []],
        threads=stage.inputs.num_threads,
        **stage._given("omask"),
    )


class _PrepareIn(ImagesSpec):
    highres = InFile(mandatory=True, desc="the high-resolution z map")


class _PrepareOut(TraitedSpec):
    data_file = File(exists=True, desc="the checked images in one space")
    warnings = traits.List(traits.Str(), desc="about the inputs; SamplePosterior repeats them")
    notices = notices_trait()


class PrepareImages(Stage):
    """Read the maps, apply transforms to their affines, average repeats, and run the guards."""

    input_spec = _PrepareIn
    output_spec = _PrepareOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        path = prepare_from(self, self.inputs.highres, folder)
        notices = load(path, Prepared).notices
        log_notices(notices)
        return {"data_file": path, **notice_outputs(notices, "warnings")}


class _FeatIn(InputSpec):
    feat_dir = InFile(
        mandatory=True, desc="a first-level FEAT directory, SPM folder or AFNI bucket"
    )
    contrast = traits.Either(traits.Int(), traits.Str(), desc="a contrast's name or number")


class _FeatOut(TraitedSpec):
    statistic = File(desc="the z map, or the t map if there is none")
    dof = traits.Float(desc="degrees of freedom, if statistic is a t map")
    mask = File(desc="the brain mask")
    reference = File(desc="example_func")
    transform = File(desc="the FLIRT matrix from example_func to anat")
    anat = File(desc="reg/highres")
    space = traits.Str(desc="the space in the name of FEAT's input, for LocateAnatomy")
    notes = traits.List(traits.Str(), desc="warnings")
    notices = notices_trait()
    name = traits.Str(desc="the contrast's name, or its number if it has none")


class ReadFeat(Stage):
    """Find one contrast's files in a FEAT directory, or in the results of SPM or AFNI."""

    input_spec = _FeatIn
    output_spec = _FeatOut
    _always_run = True  # Nipype does not hash what a directory holds.

    def _compute(self, folder: Path) -> Mapping[str, object]:
        contrast = self._given("contrast").get("contrast")
        run = read_analysis(self.inputs.feat_dir, None if contrast is None else str(contrast))
        return (
            vars(run)
            | {"dof": None if run.dof == IS_Z else run.dof}
            | notice_outputs(run.notices, "notes")
        )


@takes(FirstLevelOptions)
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
    fixed_high_pass = traits.Bool(desc="keep even the default high_pass, however slow the design")


class _FirstLevelOut(TraitedSpec):
    zmaps = traits.List(File(exists=True), desc="a z map for each contrast, sorted by label")
    noise_maps = traits.List(File(exists=True), desc="for each z map, a series of its noise alone")
    notes = traits.List(traits.Str(), desc="warnings")
    notices = notices_trait()
    run_files = traits.List(File(exists=True), desc="for each z map, the input of CollectQuality")
    contrast_notices = traits.List(notices_trait(), desc="for each z map, those that concern it")


class FitFirstLevel(Stage):
    """Fit an unsmoothed first-level model with nilearn."""

    input_spec = _FirstLevelIn
    output_spec = _FirstLevelOut

    def _compute(self, folder: Path) -> Mapping[str, object]:
        results = firstlevel.fit_first_level(
            **self._given("bold_file", "events_file", "sidecars", "mask_file", "confounds_file"),
            **self._given("xform", "mem_gb"),
            options=self._options(FirstLevelOptions),
            # Nipype's hash ignores a dictionary's order, so the result must too.
            contrasts=dict(sorted(self.inputs.contrasts.items())),
            out_dir=folder,
            threads=self.inputs.num_threads,
        )
        notices = list(dict.fromkeys(notice for each in results for notice in each.notices))
        return {
            "zmaps": [str(each.zmap) for each in results],
            "noise_maps": [str(each.noise_map) for each in results],
            "run_files": [str(each.quality) for each in results],
            "contrast_notices": [list(map(encode, each.notices)) for each in results],
            **notice_outputs(notices, "notes"),
        }
