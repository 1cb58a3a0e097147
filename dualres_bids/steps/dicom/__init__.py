"""The way in from the scanner's files, and the way out to a PACS. The modules run in this order:

- `importing` sorts the scanner's files into series and converts them, before any other step.
- `eligibility` checks, after the last other step, that a fit may be laid on a DICOM series.
- `export` plans the export of the fits that may, and writes its objects.
"""
