"""The stages of ``dualres fit`` as one call."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ..commands.fit import FitRequest, fit_maps
from ..errors import ParameterError
from ..exam.console import Console
from ..files import scratch
from ..options.commands import FitOptions
from ..options.stages import ResourceOptions
from .keywords import ImageLike, command_values
from .result import FusionResult, temporary_paths

#: The keywords of `fuse`. ``report`` is none, since a result makes that when it is saved or shown.
_KEYWORDS = {
    field.name for kind in (FitRequest, FitOptions, ResourceOptions) for field in fields(kind)
} - {"report"}


def fuse(
    highres: ImageLike, stdres: ImageLike | Sequence[ImageLike] | None = None, **options: Any
) -> FusionResult:
    """Fuse unsmoothed z maps of one contrast, and mark the tissue to spare.

    It runs the stages of `dualres fit`, and gives the same maps. It returns a `FusionResult` with
    the maps, the marked areas and the warnings. No file is left on disk until you save that.

    - `highres` is the high-resolution map, as a nibabel image or a path. The results lie on its
      grid.
    - `stdres` is a standard-resolution map of the same contrast, or a list of them. Without it,
      `highres` is fitted alone.
    - `options` are those of `dualres fit`, with underscores: `k1=12`, `method="paper"`,
      `function="language"`, `anat=image`, `lesion_mask=image`, `dof=120`, `threads=2`. A flag such
      as `--no-names` is `names=False`. Any image may be a nibabel image or a path. Transforms are
      paths.

    An image that was loaded from a file, and not changed since, is read from that file, so its name
    and its sidecar count as they do for the command. Any other image is written to a temporary
    file, which messages then name. Give `dof` for a t map.

    Bad input raises one of the exceptions of `dualres_bids.errors`. An unknown keyword, or an image
    that is neither a nibabel image nor a path, raises `TypeError`.
    """
    with scratch() as folder:
        maps = {"highres": highres, "stdres": stdres}
        values = command_values("fuse", maps | options, _KEYWORDS, folder)
        if None in (values.get("highres"), *values.get("stdres", ())):
            raise ParameterError("One of the maps is None; give a nibabel image or a path.")
        paths = temporary_paths(folder)
        fit_maps(values | {"report": False}, paths.prefix, Console())
        return FusionResult(paths)
