"""Stage 5: the decision rule."""

from pathlib import Path

from ..errors import DataError
from ..files import PathLike, write_bytes
from ..geometry.grids import unmask
from ..images.nifti import read_image
from ..model.decision import decide, loss_threshold, strongest
from ..text import to_json
from .archive import FORMAT_VERSION
from .stored import NO_SIGNAL, map_title


def threshold_decision(
    activation_file: PathLike,
    out_dir: PathLike,
    *,
    k1: float = 7.0,
    k2: float = 1.0,
    t: float = 1.0,
    discoveries: int | None = None,
) -> dict[str, Path]:
    """Write the ``decision`` mask and its ``rule``: the loss's threshold, or a fixed count."""
    level = loss_threshold(k1, k2, t)
    image = read_image(activation_file)
    values = image.volume.values
    if not len(values) or values.min() < 0 or values.max() > 1:
        raise DataError(
            f"{activation_file}: its values do not lie between 0 and 1; give the posterior "
            "activation map."
        )
    if discoveries is None:
        marked = decide(values, level)
    else:
        marked, level = strongest(values, discoveries)
    rule = {
        "Threshold": level,
        "Discoveries": int(marked.sum()),
        "Rule": {"k1": k1, "k2": k2, "t": t, "FixedDiscoveries": discoveries},
        "FormatVersion": FORMAT_VERSION,
    }
    title = map_title("decision", NO_SIGNAL.encode() not in image.header["descrip"].item())
    mask, folder = unmask(marked, image.volume.mask), Path(out_dir)
    return {
        "decision": image.frame.write(folder / "decision.nii.gz", mask, title),
        "rule": write_bytes(folder / "rule.json", to_json(rule)),
    }
