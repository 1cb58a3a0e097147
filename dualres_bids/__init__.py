"""Fuse high- and standard-resolution fMRI z maps with a Gaussian-process model.

The stable Python API is the names in ``__all__``, and :mod:`dualres_bids.interfaces`,
:mod:`dualres_bids.workflows` and :mod:`dualres_bids.errors`. Every other module is internal.
"""

import importlib
import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api.fusing import fuse
    from .api.result import FusionResult

__version__ = "0.4.0"
__all__ = ["PYBIDS_CONFIG", "FusionResult", "fuse"]

#: The configuration with which pybids selects our derivatives (docs/reference/outputs.md).
PYBIDS_CONFIG = os.path.join(os.path.dirname(__file__), "pybids.json")
#: These need NumPy and SciPy, and so are imported when they are first used.
_MODULES = {"fuse": ".api.fusing", "FusionResult": ".api.result"}

# Nipype checks for updates over the network unless this is set before it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
