"""Nipype interfaces, each a thin wrapper of one stage.

Those in ``__all__`` are public. Their docstrings, and the ``desc`` of their fields, are written for
users. `app` has those that only the BIDS-App uses, and `base` and `options` what they all share.
"""

from .anatomy import LabelAnatomy, RegisterOtherAnatomy
from .clinical import ClinicalDerivatives, CollectQuality, LocateAnatomy, WriteReport
from .distortion import CorrectDistortion, EstimateFieldmap
from .export import ExportDicom
from .inputs import FitFirstLevel, PrepareImages, ReadFeat
from .model import BuildWeights, EstimateCovariance, SamplePosterior, ThresholdDecision
from .raw import CorrectMotion, EstimateReference, MaskBrain, RegisterRuns

__all__ = [
    "BuildWeights",
    "ClinicalDerivatives",
    "CollectQuality",
    "CorrectDistortion",
    "CorrectMotion",
    "EstimateCovariance",
    "EstimateFieldmap",
    "EstimateReference",
    "ExportDicom",
    "FitFirstLevel",
    "LabelAnatomy",
    "LocateAnatomy",
    "MaskBrain",
    "PrepareImages",
    "ReadFeat",
    "RegisterOtherAnatomy",
    "RegisterRuns",
    "SamplePosterior",
    "ThresholdDecision",
    "WriteReport",
]
