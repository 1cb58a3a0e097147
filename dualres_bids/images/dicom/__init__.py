"""DICOM: the series that a fit was registered to, and the objects derived from it."""
