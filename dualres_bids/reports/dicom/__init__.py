"""The content of each exported DICOM series."""
