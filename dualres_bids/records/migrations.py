"""From each earlier format's tree to the next one's.

Format 1 kept an archive's arrays beside its JSON under fixed names, and warnings as bare sentences.
Format 2 did not name its one decision rule, spread a placement over several records, and said only
in words what a warning or a failure concerns.
Up to format 4, only a caption told which image an underlay shows.
"""

import re
from collections.abc import Callable

import numpy as np

from ..datasets.layout.index import entities_in
from ..geometry.grids import Array
from ..model.covariance.kernels import Kernel
from ..notices import Code, Notice
from .codec import Tree, encode, key_of
from .context import Context
from .findings import Decision, Failures, Findings, Summary
from .fit import Fit
from .inputs import Covariance, Prepared, Weights

Arrays = dict[str, Array]

#: A pattern of each warning's words in format 1, and its code. The first match counts. The patterns
#: must stay as they are when a warning is reworded.
_FORMAT_1_WORDS = {
    "^No clear signal: the strongest voxel": Code.NO_CLEAR_SIGNAL,
    " share no clear signal ": Code.RUNS_DISAGREE,
    "^The alignment is wrong: ": Code.MIRRORED,
    "^The alignment is off: ": Code.MISALIGNED,
    " shows the opposite of ": Code.OPPOSITE_RUNS,
    "^The FEAT directories call this contrast ": Code.DIFFERENT_CONTRASTS,
    " was made from data named sub-": Code.OTHER_SUBJECT,
    " looks thresholded or ": Code.THRESHOLDED,
    " does not look like a map on the z scale ": Code.NOT_Z_SCALE,
    " linear solves did not converge": Code.SOLVER_FAILED,
    " model serves only for comparison": Code.COMPARISON_MODEL,
    ", so its noise will pass for activation |, so the map is blurred ": Code.SMOOTHED,
    ", which is extreme on the z scale": Code.EXTREME_VALUE,
    " looks like a copy of |^Some runs differ in neither ": Code.DUPLICATE_RUN,
    " was given as the high-resolution image, but ": Code.RESOLUTIONS_SWAPPED,
    "^The runs were resampled to one template grid": Code.RESAMPLED_RUNS,
    " was left out: it has no version ": Code.RUN_LEFT_OUT,
    "^With no reference images, ": Code.ALIGNED_BY_MAPS,
    "^Only some runs have a transform ": Code.TRANSFORMS_UNUSED,
    "metres were assumed": Code.UNITS_ASSUMED,
    "; it was used all the same": Code.SFORM_SKEWED,
    " are mirror images; ": Code.FORMS_MIRRORED,
    " has neither an sform nor a qform": Code.NO_ORIENTATION,
    r"^The trial types of |^\d+ (rows|events) of ": Code.EVENTS_INCOMPLETE,
    " has no confounds table|^No column of |, which go unmodelled": Code.CONFOUNDS_MISSING,
    r"^The chains have not converged: R-hat reaches (?!1 |1\.[0-4]|1\.5 )": Code.CHAINS_DISAGREE,
    "^(The chains have|Sampling has) not converged": Code.NOT_CONVERGED,
    " is too wide for this image": Code.KERNEL_TOO_WIDE,
    " is not used, because | does not cover the functional images": Code.ANATOMY_UNUSED,
    "^No transform leads from the functional images ": Code.ANATOMY_UNREGISTERED,
    " is from another session; ": Code.OTHER_SESSION,
    " of the lesion's surroundings have ": Code.LESION_UNMEASURED,
    "; (the|its) qform was used": Code.QFORM_USED,
    "^Only one resolution was found": Code.ONE_RESOLUTION,
    "^The noise order binds": Code.NOISE_ORDER_BINDS,
    "^TemplateFlow could not supply ": Code.NO_TEMPLATE,
}


def notice_from(sentence: str) -> Notice:
    """A bare sentence as a notice, with its code if it is a warning of format 1."""
    codes = (code for words, code in _FORMAT_1_WORDS.items() if re.search(words, sentence))
    return Notice(next(codes, Code.UNCLASSIFIED), sentence)


def _with_notices(tree: Tree) -> Tree:
    """A tree of format 1, with ``Notices`` made from its ``Warnings``."""
    notices = [encode(notice_from(sentence)) for sentence in tree.get("Warnings", [])]
    return tree | {"Notices": notices}


def _with_stored_keys(tree: Tree) -> Tree:
    """A tree whose keys are field names, with the keys of `key_of` in their place."""
    return {key_of(name): value for name, value in tree.items()}


def _prepared_from_1(meta: Tree, arrays: Arrays) -> Tree:
    def mask(name: str, k: int) -> Array:
        shape = arrays[f"shape{k}"]
        return np.unpackbits(arrays[name], count=shape.prod()).reshape(shape).view(bool)

    volumes = [
        {
            "Values": arrays[f"values{k}"],
            "Mask": mask(f"mask{k}", k),
            "Affine": arrays[f"affine{k}"],
        }
        for k in range(len(meta["Images"]))
    ]
    header = {
        "Frame": _with_stored_keys(meta["Frame"]),
        "Forms": [np.array(form) for form in meta["Forms"]],
        "Xform": meta["Xform"],
        "Motion": np.array(meta["Motion"]),
        "Doubt": meta["PlacementDoubt"],
    }
    return _with_notices(meta) | {"Volumes": volumes, "Field": mask("field", 0), "Header": header}


def _weights_from_1(meta: Tree, arrays: Arrays) -> Tree:
    parts = "data", "indices", "indptr"
    matrices = [
        _with_stored_keys({part: arrays[f"{part}{k}"] for part in parts})
        for k in range(1, 1 + len(arrays) // len(parts))
    ]
    key = dict(zip(("Geometry", "Kernel", "Bandwidth", "Exponent"), meta["Key"], strict=True))
    return meta | {"Matrices": matrices, "Key": key}


def _fit_from_1(meta: Tree, arrays: Arrays) -> Tree:
    residuals = (arrays.get(f"residual{k}") for k in range(len(meta["Images"])))
    return _with_stored_keys(arrays) | {
        "Data": _prepared_from_1(meta, arrays),
        "Summary": _with_notices(meta["Summary"]),
        "Residuals": [values for values in residuals if values is not None],
    }


def _context_from_1(meta: Tree, arrays: Arrays) -> Tree:
    tree = _with_notices({"Warnings": list(meta["Notes"].values())})
    tree |= {"Geometry": meta["Geometry"], "Space": meta["Space"]}
    if meta["SidesWithheld"]:
        tree["Hemispheres"] = {"Withheld": meta["SidesWithheld"]}
    else:
        tree["Hemispheres"] = {"Midline": meta["Midline"], "Sides": arrays["sides"]}
    if "underlay" in arrays:
        picture = {"Data": arrays["underlay"], "Affine": arrays["underlay_affine"]}
        tree["Underlay"] = picture | {"Description": meta["Underlay"]}
    if anatomy := meta.get("Anatomy"):
        grid = {"Frame": _with_stored_keys(anatomy["Frame"]), "Affine": arrays["anatomy_affine"]}
        tree["Anatomy"] = anatomy | grid
    if "lesion" in arrays:
        mask = {"Mask": arrays["lesion"], "Affine": arrays["lesion_affine"]}
        tree["Lesion"] = meta["Lesion"] | mask | {"Distance": arrays["distance"]}
    if "region" in arrays:
        tree["Region"] = {"File": meta["Region"], "Inside": arrays["region"]}
    if atlas := meta.get("Atlas"):
        tree["Atlas"] = atlas | {"Names": atlas["Labels"], "Labels": arrays["atlas"]}
    return tree


def _findings_from_1(tree: Tree, _arrays: Arrays) -> Tree:
    table_names = ("clusters", "laterality", "lesion_curve")
    tables = {name: list(map(_with_stored_keys, tree.get(name, []))) for name in table_names}
    return _with_stored_keys(tables | {"summary": _with_notices(tree["summary"])})


def _from_format_1(kind: type, tree: Tree, arrays: Arrays) -> Tree:
    """Put the archive's arrays into the tree, and give each warning its code."""
    converters: dict[type, Callable[[Tree, Arrays], Tree]] = {
        Prepared: _prepared_from_1,
        Weights: _weights_from_1,
        Fit: _fit_from_1,
        Context: _context_from_1,
        Findings: _findings_from_1,
    }
    if kind is Covariance:  # Only the kernel's parameters were required.
        kernel = Kernel(tree["Variance"], tree["Bandwidth"], tree["Exponent"], tree["Kernel"])
        tree = {"FWHM": kernel.fwhm, "Estimated": [], "Image": ""} | tree
    return converters[kind](tree, arrays) if kind in converters else _with_notices(tree)


def _prepared_from_2(tree: Tree) -> Tree:
    """Gather the images' motions and doubts into one placement for each run."""
    header = tree["Header"]
    unchecked = any(notice["Code"] == Code.PLACEMENT_UNCHECKED.label for notice in tree["Notices"])
    doubts = {
        "HeaderDoubt": header["Doubt"],
        "OrientationDoubt": tree["OrientationDoubt"],
        "Fault": tree.get("Misplaced", ""),
        "Checked": tree.get("CheckPlacement", True) and not unchecked,
    }
    placements = [
        doubts | {"Transforms": [{"Matrix": motion, "Source": "an earlier release"}]}
        for motion in tree.get("Motions") or [header["Motion"]]
    ]
    return tree | {"Placements": placements, "MovedBy": tree["Placement"]}


def _context_from_2(tree: Tree) -> Tree:
    """Gather a context's part of the placement, and tell from each warning which mask it is of."""
    placement = {}
    registration = tree.get("Registration")
    if doubt := tree.get("Misplacement"):
        placement = {"Mismatch": doubt["Reason"], "SpoilsSides": doubt["Sides"]}
    if registration:
        placement["Fault"] = registration["Fault"]
    if anatomy := tree.get("Anatomy"):
        placement["Tie"] = "image" if anatomy.get("Confirmed") or registration else "outline"
    for notice in tree["Notices"]:
        if role := re.match(r"The (lesion|region|parcellation) ", notice["Message"]):
            notice["Role"] = role[1]
        elif notice["Code"] == Code.LESION_UNMEASURED.label:
            notice["Role"] = "lesion"
    given = tree["Hemispheres"].get("Midline", {}).get("Source", "").startswith("given")
    return tree | {"Placement": placement, "MidlineGiven": given}


def _failure_from_2(sentence: str) -> Tree:
    """A failure's record, with the task and session of any BIDS name in its message."""
    entities = entities_in(sentence)
    return {"Message": sentence, "Task": entities.get("task"), "Session": entities.get("ses")}


def _decision_from_2(tree: Tree) -> Tree:
    """Name the relative rule, which was the only one."""
    return tree | {"Rule": tree["Rule"] | {"Name": "relative"}}


def _from_format_2(kind: type, tree: Tree, _arrays: Arrays) -> Tree:
    """Name the rule, gather the placements, and give warnings and failures their fields."""
    converters: dict[type, Callable[[Tree], Tree]] = {
        Prepared: _prepared_from_2,
        Fit: lambda fit: fit | {"Data": _prepared_from_2(fit["Data"])},
        Context: _context_from_2,
        Decision: _decision_from_2,
        Summary: _decision_from_2,
        Findings: lambda findings: findings | {"Summary": _decision_from_2(findings["Summary"])},
        Failures: lambda failures: (
            failures | {"Errors": list(map(_failure_from_2, failures["Failures"]))}
        ),
    }
    return converters[kind](tree) if kind in converters else tree


def _from_format_3(_kind: type, tree: Tree, _arrays: Arrays) -> Tree:
    """Format 4 only adds fields. An earlier release must refuse it, or would undo a rejection."""
    return tree


def _underlay_from_4(underlay: Tree) -> Tree:
    """Say in fields which image an underlay shows. Only its caption told that."""
    caption = underlay["Description"]
    anatomy = re.fullmatch("the anatomical image (.+)", caption, re.DOTALL)
    template = re.fullmatch(r"the (.+) template \(not this patient's anatomy\)", caption)
    return underlay | {
        "AnatomyFile": anatomy[1] if anatomy else None,
        "Template": template[1] if template else None,
        "IsReference": caption == "the BOLD reference image",
    }


def _from_format_4(kind: type, tree: Tree, _arrays: Arrays) -> Tree:
    """Give the source of the image that a context shows the maps on."""
    if kind is Context and tree.get("Underlay"):
        return tree | {"Underlay": _underlay_from_4(tree["Underlay"])}
    return tree


#: The step from each format version to the next. It takes the class of the record, its tree and the
#: archive's arrays, and returns the new tree.
MIGRATIONS: dict[int, Callable[[type, Tree, Arrays], Tree]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
}
