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
      - scanner.md
      - functions.md
      - reading.md
      - review.md
      - decisions.md
      - marks.md
      - laterality.md
      - anatomy.md
      - names.md
      - quality.md
      - exams.md
      - dicom.md
      - folder.md
  - For analysts:
      - Running it:
          - usage.md
          - options.md
          - warnings.md
          - containers.md
          - python.md
          - nipype.md
      - What goes in and out:
          - inputs.md
          - raw.md
          - distortion.md
          - first-level.md
          - spaces.md
          - outputs.md
      - Method and evidence:
          - method.md
          - validation.md
          - exam-validation.md
          - function-validation.md
          - distortion-validation.md
          - names-validation.md
          - paper-method.md
          - reproduction.md
  - For contributors:
      - architecture.md
      - performance.md
