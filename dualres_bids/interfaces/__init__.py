"""Nipype interfaces, each a thin wrapper of one stage."""

from .clinical import ClinicalDerivatives, CollectQuality, LocateAnatomy, WriteReport
from .distortion import CorrectDistortion, EstimateFieldmap
from .export import ExportDicom
from .inputs import FitFirstLevel, PrepareImages, ReadFeat
from .model import BuildWeights, EstimateCovariance, SamplePosterior, ThresholdDecision
from .naming import LabelAnatomy, RegisterOtherAnatomy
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
