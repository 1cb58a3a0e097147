"""From each earlier format's tree to the next one's.

Format 1 kept an archive's arrays beside its JSON under fixed names, and warnings as bare sentences.
Format 2 did not name its one decision rule, spread a placement over several records, and said only
in words what a warning or a failure concerns.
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

#: The words by which each warning of format 1 is known. These follow no later rewording.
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


def _coded(tree: Tree) -> Tree:
    return tree | {"Notices": [encode(notice_from(each)) for each in tree.get("Warnings", [])]}


def _keyed(tree: Tree) -> Tree:
    return {key_of(name): value for name, value in tree.items()}


def _images(meta: Tree, arrays: Arrays) -> Tree:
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
        "Frame": _keyed(meta["Frame"]),
        "Forms": [np.array(form) for form in meta["Forms"]],
        "Xform": meta["Xform"],
        "Motion": np.array(meta["Motion"]),
        "Doubt": meta["PlacementDoubt"],
    }
    return _coded(meta) | {"Volumes": volumes, "Field": mask("field", 0), "Header": header}


def _weights(meta: Tree, arrays: Arrays) -> Tree:
    matrices = [
        _keyed({part: arrays[f"{part}{k}"] for part in ("data", "indices", "indptr")})
        for k in range(1, 1 + len(arrays) // 3)
    ]
    key = dict(zip(("Geometry", "Kernel", "Bandwidth", "Exponent"), meta["Key"], strict=True))
    return meta | {"Matrices": matrices, "Key": key}


def _fit(meta: Tree, arrays: Arrays) -> Tree:
    residuals = (arrays.get(f"residual{k}") for k in range(len(meta["Images"])))
    return _keyed(arrays) | {
        "Data": _images(meta, arrays),
        "Summary": _coded(meta["Summary"]),
        "Residuals": [values for values in residuals if values is not None],
    }


def _context(meta: Tree, arrays: Arrays) -> Tree:
    tree = _coded({"Warnings": list(meta["Notes"].values())})
    tree |= {"Geometry": meta["Geometry"], "Space": meta["Space"]}
    tree["Hemispheres"] = (
        {"Withheld": meta["SidesWithheld"]}
        if meta["SidesWithheld"]
        else {"Midline": meta["Midline"], "Sides": arrays["sides"]}
    )
    if "underlay" in arrays:
        picture = {"Data": arrays["underlay"], "Affine": arrays["underlay_affine"]}
        tree["Underlay"] = picture | {"Description": meta["Underlay"]}
    if anatomy := meta.get("Anatomy"):
        grid = {"Frame": _keyed(anatomy["Frame"]), "Affine": arrays["anatomy_affine"]}
        tree["Anatomy"] = anatomy | grid
    if "lesion" in arrays:
        mask = {"Mask": arrays["lesion"], "Affine": arrays["lesion_affine"]}
        tree["Lesion"] = meta["Lesion"] | mask | {"Distance": arrays["distance"]}
    if "region" in arrays:
        tree["Region"] = {"File": meta["Region"], "Inside": arrays["region"]}
    if atlas := meta.get("Atlas"):
        tree["Atlas"] = atlas | {"Names": atlas["Labels"], "Labels": arrays["atlas"]}
    return tree


def _findings(tree: Tree, _arrays: Arrays) -> Tree:
    names = ("clusters", "laterality", "lesion_curve")
    tables = {name: [_keyed(row) for row in tree.get(name, [])] for name in names}
    return _keyed(tables | {"summary": _coded(tree["summary"])})


def _from_format_1(kind: type, tree: Tree, arrays: Arrays) -> Tree:
    reshaped: dict[type, Callable[[Tree, Arrays], Tree]] = {
        Prepared: _images,
        Weights: _weights,
        Fit: _fit,
        Context: _context,
        Findings: _findings,
    }
    if kind is Covariance:  # Only the kernel's parameters were required.
        kernel = Kernel(tree["Variance"], tree["Bandwidth"], tree["Exponent"], tree["Kernel"])
        tree = {"FWHM": kernel.fwhm, "Estimated": [], "Image": ""} | tree
    return reshaped[kind](tree, arrays) if kind in reshaped else _coded(tree)


def _with_placements(tree: Tree) -> Tree:
    header = tree["Header"]
    unchecked = any(each["Code"] == Code.PLACEMENT_UNCHECKED.label for each in tree["Notices"])
    trust = {
        "HeaderDoubt": header["Doubt"],
        "OrientationDoubt": tree["OrientationDoubt"],
        "Fault": tree.get("Misplaced", ""),
        "Checked": tree.get("CheckPlacement", True) and not unchecked,
    }
    placements = [
        trust | {"Transforms": [{"Matrix": motion, "Source": "an earlier release"}]}
        for motion in tree.get("Motions") or [header["Motion"]]
    ]
    return tree | {"Placements": placements, "MovedBy": tree["Placement"]}


def _with_placement(tree: Tree) -> Tree:
    """A context's part of the placement, and the role of each mask that it warns of."""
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


def _failure(sentence: str) -> Tree:
    named = entities_in(sentence)
    return {"Message": sentence, "Task": named.get("task"), "Session": named.get("ses")}


def _with_rule(tree: Tree) -> Tree:
    return tree | {"Rule": tree["Rule"] | {"Name": "relative"}}


def _from_format_2(kind: type, tree: Tree, _arrays: Arrays) -> Tree:
    reshaped: dict[type, Callable[[Tree], Tree]] = {
        Prepared: _with_placements,
        Fit: lambda fit: fit | {"Data": _with_placements(fit["Data"])},
        Context: _with_placement,
        Decision: _with_rule,
        Summary: _with_rule,
        Findings: lambda found: found | {"Summary": _with_rule(found["Summary"])},
        Failures: lambda kept: kept | {"Errors": list(map(_failure, kept["Failures"]))},
    }
    return reshaped[kind](tree) if kind in reshaped else tree


def _from_format_3(_kind: type, tree: Tree, _arrays: Arrays) -> Tree:
    """Format 4 only adds fields. An earlier release must refuse it, or would undo a rejection."""
    return tree


#: By the version that each reads. It gets the kind of record, its tree, and the archive's members.
MIGRATIONS: dict[int, Callable[[type, Tree, Arrays], Tree]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
