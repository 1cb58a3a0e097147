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
  - A worked example: index.md
  - Reading the report: reading.md
  - Using it:
      - usage.md
      - inputs.md
      - raw.md
      - quality.md
      - first-level.md
      - spaces.md
      - laterality.md
      - outputs.md
      - dicom.md
      - nipype.md
      - containers.md
  - Reference:
      - options.md
      - warnings.md
  - Method and evidence:
      - method.md
      - paper-method.md
      - validation.md
      - marks.md
      - reproduction.md
      - performance.md
  - Contributing: architecture.md
