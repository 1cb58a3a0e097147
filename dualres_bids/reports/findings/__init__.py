"""The findings in a clinician's words, which the page, the PDF and the export share."""
