"""The findings, from a posterior to its marks, tables and report. The modules run in this order:

- `quality` adds the runs' checks and time courses to the fit's context.
- `threshold` applies the decision rule.
- `edit` applies a person's changes to the marked areas, if there are any.
- `summary` writes the tables, the label maps and the summary. For that, `distortion_shifts`
  measures how far the correction of distortion shifted the tissue.
- `report` writes the page and the PDF.
- `publish` gives all files their final names and their sidecars.
"""
