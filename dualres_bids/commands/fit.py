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
from ..exam.prefix_fits import warn_before_new_fit
from ..images.apply_transforms import RunMap
from ..images.formats import open_image
from ..notices import Code, Notice
from ..options.commands import FitOptions
from ..options.stages import ResourceOptions
from ..pipeline import run_fit


@dataclass(frozen=True)
class FitRequest:
    """The inputs of ``dualres fit``, by the names of its flags.

    The fields ``hmask``, ``htransform``, ``href`` and ``hnoise`` go with ``highres``. Their
    counterparts that start with s have one value for each map in ``stdres``.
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
        """Take the request's fields from ``values``, in which ``None`` stands for not given."""
        names = (field.name for field in fields(cls))
        return cls(**{name: values[name] for name in names if values.get(name) is not None})


def _per_image(request: FitRequest, name: str) -> list[Path | None]:
    """Return the values of ``--h<name>`` and ``--s<name>``, one for each map in turn."""
    values = getattr(request, f"s{name}") or [None] * len(request.stdres)
    if len(values) != len(request.stdres):
        raise ParameterError(
            f"--s{name} has {len(values)} values for {len(request.stdres)} --stdres images; give "
            "one for each, or the word none."
        )
    return [getattr(request, f"h{name}"), *values]


def _dofs(request: FitRequest, map_count: int) -> Sequence[float | None]:
    """Return each map's degrees of freedom. One value serves all maps."""
    if len(request.dof) <= 1:
        return list(request.dof or [None]) * map_count
    if len(request.dof) != map_count:
        raise ParameterError(
            f"--dof has {len(request.dof)} values; give 1, or {map_count} (one a map)."
        )
    return request.dof


def _contrast_notices(names: Sequence[str]) -> list[Notice]:
    """Warn if the analyses have different names for the contrast. A number is no name."""
    names = [name for name in names if not name.isdigit()]
    if all(same_name(name, names[0]) for name in names):
        return []
    message = (
        f"The analyses call this contrast {' and '.join(map(repr, names))}; if "
        "those are different contrasts, the map is meaningless."
    )
    return [Notice(Code.DIFFERENT_CONTRASTS, message)]


def _sources_of(request: FitRequest) -> tuple[list[RunMap], list[Notice]]:
    """Return the runs' maps that the arguments name, and warnings about them."""
    paths = [request.highres, *request.stdres]
    dofs = _dofs(request, len(paths))
    analyses = {
        k: read_analysis(path, request.contrast)
        for k, path in enumerate(paths)
        if is_analysis(path)
    }
    if request.contrast and not analyses:
        for path in paths:
            open_image(path, series=True)  # Report a missing or damaged file first.
        raise ParameterError(
            "--contrast chooses among the maps of FEAT, SPM or an AFNI bucket; omit it for images."
        )
    masks = _per_image(request, "mask")
    transforms = _per_image(request, "transform")
    references = _per_image(request, "ref")
    noise = _per_image(request, "noise")
    target = request.anat if request.htransform else None
    sources = [
        RunMap(path, masks[k], transforms[k], target, references[k], dofs[k], noise_map=noise[k])
        for k, path in enumerate(paths)
    ]
    notices = [notice for analysis in analyses.values() for notice in analysis.notices]
    notices += _contrast_notices([analysis.name for analysis in analyses.values()])

    # The analyses' registrations are used only if every map has one, and the user gave none.
    registered = [analysis for analysis in analyses.values() if analysis.transform]
    use_registrations = len(registered) == len(paths) and not any(transforms)
    if registered and not use_registrations and not any(transforms):
        notices.append(TRANSFORMS_UNUSED)
    for k, analysis in analyses.items():
        sources[k] = analysis.completing(sources[k])
        if use_registrations:
            sources[k] = replace(sources[k], transform=analysis.transform, target=analysis.anat)
    return sources, notices


def fit_maps(values: Mapping[str, Any], prefix: Path, console: Console) -> Path:
    """Fit by the inputs and options in ``values``, and return the summary's path."""
    request = FitRequest.of(values)
    options = FitOptions.of(values)
    resources = ResourceOptions.of(values)
    if request.function:
        function_of(request.function)  # Refuses an unknown one before any work.
    sources, notices = _sources_of(request)
    passed_on = "omask", "anat", "other_anat", "space", "title", "function", "leave_out"
    inputs = {name: getattr(request, name) for name in passed_on}
    inputs |= vars(resources) | {"notices": notices, "warn": console.notify}
    warn_before_new_fit(FitPaths(prefix), console)
    with console.progress() as progress:
        return run_fit(sources, prefix, options, progress=progress, **inputs)
