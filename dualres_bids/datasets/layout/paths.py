"""The names of a fit's outputs, under a prefix or as BIDS derivatives."""

import re
from dataclasses import dataclass
from pathlib import Path

from ...errors import MissingInputError
from ...files import PathLike

#: The entities that say in which space, and on which grid of it, an image lies.
OF_SPACE = ("space", "cohort", "res", "den")
#: The outputs of the posterior, which no decision changes: each one's ending in BIDS, and what it
#: holds. ``{d}`` stands for the model. Any other word in braces is a ``desc`` label, which starts
#: with the model's name unless that is dual.
OF_POSTERIOR = {
    "mean": ("stat-effect_desc-{d}_statmap.nii.gz", "Posterior mean"),
    "variance": ("stat-variance_desc-{d}_statmap.nii.gz", "Posterior variance"),
    "activation": (
        "stat-activation_desc-{d}_statmap.nii.gz",
        "Posterior expectation of signal strength relative to the strongest voxel",
    ),
    "residual": (
        "stat-residual_desc-{d}_statmap.nii.gz",
        "High-resolution data less the posterior mean",
    ),
    "delay": (
        "stat-delay_desc-{d}_statmap.nii.gz",
        "Seconds by which each voxel responds later than is usual in its run; 0 for no response",
    ),
    "rhat": ("stat-rhat_desc-{d}_statmap.nii.gz", "Split R-hat"),
    "ess": ("stat-ess_desc-{d}_statmap.nii.gz", "Effective sample size"),
    "predicted": ("desc-{predicted}_mask.nii.gz", "Voxels predicted without high-resolution data"),
    "samples": ("desc-{d}_samples.dat", ""),
    "fit": ("desc-{d}_fit.npz", ""),
}
#: All outputs of a fit, in the same form.
OUTPUTS = OF_POSTERIOR | {
    "probability": (
        "stat-probability_desc-{d}_statmap.nii.gz",
        "Posterior probability that the mean exceeds Effect",
    ),
    "decision": ("desc-{decision}_mask.nii.gz", "Discoveries of either sign"),
    "possible": (
        "desc-{possible}_mask.nii.gz",
        "Voxels of either sign that may respond, but are no discoveries",
    ),
    "support": (
        "stat-support_desc-{d}_statmap.nii.gz",
        "The threshold up to which the areas rule marks each voxel",
    ),
    "labels": ("desc-{labels}_dseg.nii.gz", "Tissue labels"),
    "labels_anat": (
        "desc-{navigation}_dseg.nii.gz",
        "Tissue labels on the grid of the anatomical image",
    ),
    "credible_sets": (
        "desc-{credible}_dseg.nii.gz",
        "Simultaneous 95% credible sets of where the mean exceeds Effect",
    ),
    "clusters": ("desc-{d}_clusters.tsv", "Clusters of discoveries"),
    "laterality": ("desc-{d}_laterality.tsv", "Laterality over thresholds"),
    "regions": ("desc-{d}_regions.tsv", "Laterality by region, over thresholds"),
    "lesion_curve": (
        "desc-{d}_lesioncurve.tsv",
        "Discoveries near the lesion and in the whole brain",
    ),
    "context": ("desc-{d}_context.npz", ""),
    "report": ("desc-{d}_report.html", ""),
    "pdf": ("desc-{d}_report.pdf", ""),
    "summary": ("desc-{d}_summary.json", ""),
}
#: The outputs about the anatomical image, which all of a subject's fits share, in the same form.
ANATOMY_OUTPUTS = {
    "parcellation": ("desc-cerebra_dseg.nii.gz", "The CerebrA atlas, in FreeSurfer's numbers"),
    "uncertain": ("desc-uncertain_dseg.nii.gz", "Where the atlas's name or side is uncertain"),
    "brain_mask": ("desc-brain_mask.nii.gz", "The brain"),
    "to_template": (
        "from-T1w_to-MNI152NLin2009cSym_mode-image_xfm.nii.gz",
        "ITK displacement field that moves images to the template",
    ),
    "from_template": (
        "from-MNI152NLin2009cSym_to-T1w_mode-image_xfm.nii.gz",
        "ITK displacement field that moves images from the template",
    ),
}
#: Under a prefix an output goes by its key, but for these.
_NAMES_UNDER_PREFIX = {
    "pdf": "report",
    **{key: f"posterior_{key}" for key in ("mean", "variance", "activation")},
}


@dataclass(frozen=True)
class FitPaths:
    """The files of a fit of ``dualres fit``, which start with ``prefix``."""

    prefix: Path

    @staticmethod
    def in_bids(root: Path, name: str, model: str) -> "BidsPaths":
        """The paths under ``root`` of the fit called ``sub-X[_ses-Y]_..._contrast-C``."""
        return BidsPaths(place_in_bids(root, name), model)

    def path(self, output: str) -> Path:
        """Where ``output`` goes."""
        extension = OUTPUTS[output][0].partition(".")[2]
        return self.prefix.with_name(
            f"{self.prefix.name}_{_NAMES_UNDER_PREFIX.get(output, output)}.{extension}"
        )

    def places(self, output: str) -> list[Path]:
        """Where ``output`` goes, and where any copy of it does."""
        return [self.path(output)]

    def of_anatomy(self, image: str, ending: str) -> Path:
        """Where a file about the fit's anatomical ``image``, a path or a URI, goes."""
        return self.prefix.with_name(f"{self.prefix.name}_{ending}")


@dataclass(frozen=True)
class BidsPaths(FitPaths):
    """The files of a fit in a subject's output, which also name their ``model``."""

    model: str

    @classmethod
    def of_key(cls, root: Path, key: str) -> "BidsPaths":
        """The paths under ``root`` of the fit that has this `key`."""
        name, _, model = key.rpartition("_desc-")
        return cls.in_bids(root, name, model)

    @property
    def key(self) -> str:
        """What tells the fit from the subject's others."""
        return f"{self.prefix.name}_desc-{self.model}"

    @property
    def subject_folder(self) -> Path:
        """The ``sub-X`` folder."""
        return self.prefix.parents[2 if "_ses-" in self.prefix.name else 1]

    def path(self, output: str) -> Path:
        """Where ``output`` goes, under its name as a BIDS derivative."""
        folder = self.prefix.parent
        start = self.prefix.name

        def fill(match: re.Match[str]) -> str:
            if match[1] == "d":
                return self.model
            return match[1] if self.model == "dual" else f"{self.model}{match[1].title()}"

        if output == "labels_anat":
            start = without_space(start).replace("_contrast-", "_space-T1w_contrast-", 1)
        if output == "report":
            folder = self.subject_folder / "figures"
        return folder / f"{start}_{re.sub(r'{(.+?)}', fill, OUTPUTS[output][0])}"

    def places(self, output: str) -> list[Path]:
        """Where ``output`` goes, and where any copy of it does.

        A mask or a label map has a copy under a name that BIDS allows, without ``contrast-``.
        """
        path = self.path(output)
        match = re.fullmatch(
            r"(.+_task-.+)_contrast-(\w+)_desc-[A-Za-z]+(_(mask|dseg)\.nii\.gz)", path.name
        )
        if not (match and re.fullmatch(r"[A-Za-z0-9_-]+", match[1])):
            return [path]
        kind = re.findall(r"{(.+?)}", OUTPUTS[output][0])[0].title()
        start, contrast, ending = match.group(1, 2, 3)
        desc = f"{self.model}{contrast[0].upper()}{contrast[1:]}{kind}"
        start = start.replace("_cohort-", "+")  # BIDS has that entity only for templates' files.
        return [path, path.with_name(f"{start}_desc-{desc}{ending}")]

    def of_anatomy(self, image: str, ending: str) -> Path:
        """Where a file about the anatomical ``image`` goes. All fits on that image share it."""
        image_name = image.rpartition("/")[2]
        if image_name.startswith("sub-"):
            parts = image_name.split("_")
            kept: tuple[str, ...] = ("ses-", "acq-", "ce-", "rec-", "run-")
        else:
            parts = self.prefix.name.split("_")
            kept = ("ses-",)
        start = [self.subject_folder.name, *(part for part in parts if part.startswith(kept))]
        session = [part for part in start if part.startswith("ses-")]
        return self.subject_folder.joinpath(*session, "anat", "_".join([*start, ending]))


def place_in_bids(root: Path, name: str) -> Path:
    """Where a functional derivative, or a field map, of this name belongs."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    kind = "fmap" if re.search(r"_(fieldmap|magnitude)\.", name) else "func"
    return root.joinpath(*folders, kind, name)


def find_fit(prefix: Path) -> FitPaths:
    """The stored fit that ``prefix`` names, from ``dualres fit`` or from the BIDS-App."""
    start, _, model = prefix.name.removesuffix("_fit.npz").partition("_desc-")
    candidates = [FitPaths(prefix.with_name(prefix.name.removesuffix("_fit.npz")))]
    folder = prefix.absolute().parent
    if folder.name == "func" and start.startswith("sub-"):
        candidates.insert(0, BidsPaths(folder / start, model or "dual"))
    for paths in candidates:
        if paths.path("fit").exists():
            return paths
    raise MissingInputError.at(
        candidates[0].path("fit"),
        "no such stored fit; give the prefix that `dualres fit` got as --output, or the path of a "
        "_fit.npz file.",
    )


def fits_of(subject_folder: Path) -> list[BidsPaths]:
    """The fits in a subject's folder that have a summary."""
    fits = []
    for summary in sorted(subject_folder.glob("**/func/sub-*_desc-*_summary.json")):
        start, _, model = summary.name.removesuffix("_summary.json").rpartition("_desc-")
        fits.append(BidsPaths(summary.with_name(start), model))
    return fits


def lesion_in_dataset(subject: str) -> str:
    """Where an import puts the lesion, below its raw dataset."""
    return f"sub-{subject}/anat/sub-{subject}_label-lesion_roi.nii.gz"


def for_subject(path: Path, subject: str) -> Path:
    """A path that the user gave, with the label in the place of ``{subject}``."""
    return Path(str(path).replace("{subject}", subject))


def without_space(name: str) -> str:
    """A name less the entities of its space."""
    return re.sub(rf"_({'|'.join(OF_SPACE)})-[^_]+", "", name)


def stem_of(path: Path) -> str:
    """A BIDS file's name without its extension. Labels may hold dots, as in ``acq-1.5mm``."""
    start, underscore, end = path.name.rpartition("_")
    return start + underscore + end.partition(".")[0]


def run_stem(path: PathLike) -> str:
    """The part of a BOLD run's, reference's or map's name that all its derivatives keep."""
    ending = r"(_desc-(preproc|hmc|coreg))?(_bold(ref)?)?$|_contrast-.*_statmap$"
    return re.sub(ending, "", stem_of(Path(path)))


def sidecar(path: Path) -> Path:
    """The JSON file that describes ``path``."""
    return path.with_name(stem_of(path) + ".json")


def table_beside(image: Path) -> Path:
    """Where BIDS keeps the names of an image's labels."""
    return sidecar(image).with_suffix(".tsv")
