site_name: dualres-bids
site_dir: build/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - For clinicians:
      - clinic/scanner.md
      - clinic/functions.md
      - clinic/reading.md
      - clinic/review.md
      - clinic/decisions.md
      - evidence/marks.md
      - clinic/laterality.md
      - clinic/anatomy.md
      - clinic/names.md
      - clinic/quality.md
      - clinic/exams.md
      - clinic/dicom.md
      - clinic/folder.md
  - For analysts:
      - Running it:
          - research/usage.md
          - reference/options.md
          - reference/warnings.md
          - research/containers.md
          - research/python.md
          - nipype.md
      - What goes in and out:
          - research/inputs.md
          - research/raw.md
          - research/distortion.md
          - research/first-level.md
          - research/spaces.md
          - reference/outputs.md
      - Method and evidence:
          - method/adaptive.md
          - evidence/maps.md
          - evidence/exams.md
          - evidence/functions.md
          - evidence/distortion.md
          - evidence/names.md
          - method/paper.md
          - evidence/reproduction.md
  - For contributors:
      - architecture.md
      - evidence/performance.md
