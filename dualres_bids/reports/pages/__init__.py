"""The HTML pages and the PDF."""
