"""``dualres fit``: one fit of the maps that are named, under a prefix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from ..clinical.functions import function_of
from ..datasets.analyses.results import is_analysis, read_analysis
from ..datasets.design.contrasts import same_name
from ..datasets.layout.paths import FitPaths
from ..datasets.pairing import TRANSFORMS_UNUSED
from ..errors import ParameterError
from ..exam.console import Console
from ..exam.loose import warn_before_new_fit
from ..images.apply_transforms import RunMap
from ..images.formats import open_image
from ..notices import Code, Notice
from ..options.commands import FitOptions
from ..options.stages import ResourceOptions
from ..pipeline import run_fit


@dataclass(frozen=True)
class FitRequest:
    """The inputs of ``dualres fit``, by the names of its flags.

    Those that start with h go with ``highres``. Those with s have a value for each of ``stdres``.
    """

    highres: Path
    stdres: Sequence[Path] = ()
    hmask: Path | None = None
    smask: Sequence[Path | None] = ()
    htransform: Path | None = None
    stransform: Sequence[Path | None] = ()
    href: Path | None = None
    sref: Sequence[Path | None] = ()
    hnoise: Path | None = None
    snoise: Sequence[Path | None] = ()
    omask: Path | None = None
    anat: Path | None = None
    dof: Sequence[float | None] = ()
    contrast: str | None = None
    function: str | None = None
    space: str | None = None
    title: str | None = None
    leave_out: bool = False
    other_anat: Sequence[Path] = ()

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Its share of ``values``, in which ``None`` stands for what was not given."""
        names = (each.name for each in fields(cls))
        return cls(**{name: values[name] for name in names if values.get(name) is not None})


def _per_image(request: FitRequest, name: str) -> list[Path | None]:
    values = getattr(request, f"s{name}") or [None] * len(request.stdres)
    if len(values) != len(request.stdres):
        raise ParameterError(
            f"--s{name} has {len(values)} values for {len(request.stdres)} --stdres images; give "
            "one for each, or the word none."
        )
    return [getattr(request, f"h{name}"), *values]


def _sources_of(request: FitRequest) -> tuple[list[RunMap], list[Notice]]:
    """The runs that the arguments name, and warnings about them."""
    paths = [request.highres, *request.stdres]
    dofs = request.dof if len(request.dof) > 1 else list(request.dof or [None]) * len(paths)
    if len(dofs) != len(paths):
        raise ParameterError(f"--dof has {len(dofs)} values; give 1, or {len(paths)} (one a map).")
    found = {k: read_analysis(p, request.contrast) for k, p in enumerate(paths) if is_analysis(p)}
    if request.contrast and not found:
        for place in paths:
            open_image(place, series=True)  # A missing or damaged file is the greater fault.
        raise ParameterError(
            "--contrast chooses among the maps of FEAT, SPM or an AFNI bucket; omit it for images."
        )
    masks, transforms, references, noise = (
        _per_image(request, name) for name in ("mask", "transform", "ref", "noise")
    )
    target = request.anat if request.htransform else None
    sources = [
        RunMap(place, masks[k], transforms[k], target, references[k], dofs[k], noise_map=noise[k])
        for k, place in enumerate(paths)
    ]
    notices = [note for each in found.values() for note in each.notices]
    names = [each.name for each in found.values() if not each.name.isdigit()]
    if not all(same_name(name, names[0]) for name in names):
        message = (
            f"The analyses call this contrast {' and '.join(map(repr, names))}; if "
            "those are different contrasts, the map is meaningless."
        )
        notices.append(Notice(Code.DIFFERENT_CONTRASTS, message))
    registered = [k for k, each in found.items() if each.transform]
    use_reg = len(registered) == len(paths) and not any(transforms)
    if registered and not use_reg and not any(transforms):
        notices.append(TRANSFORMS_UNUSED)
    for k, each in found.items():
        own = each.completing(sources[k])
        sources[k] = replace(own, transform=each.transform, target=each.anat) if use_reg else own
    return sources, notices


def fit_maps(values: Mapping[str, Any], prefix: Path, console: Console) -> Path:
    """Fit by the inputs and options in ``values``, and return the summary's path."""
    request = FitRequest.of(values)
    options = FitOptions.of(values)
    resources = ResourceOptions.of(values)
    if request.function:
        function_of(request.function)  # Refuses an unknown one before any work.
    sources, notices = _sources_of(request)
    names = "omask", "anat", "other_anat", "space", "title", "function", "leave_out"
    inputs = {name: getattr(request, name) for name in names}
    inputs |= vars(resources) | {"notices": notices, "warn": console.notify}
    warn_before_new_fit(FitPaths(prefix), console)
    with console.progress() as progress:
        return run_fit(sources, prefix, options, progress=progress, **inputs)
