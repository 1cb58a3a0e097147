"""The way in from the scanner's files, and the way out to a PACS."""
