site_name: haarcast
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorials/spreadsheet.md, tutorials/notebook.md]
  - Tasks:
      - tasks/input.md
      - tasks/sites.md
      - tasks/mlit.md
      - tasks/screen.md
      - tasks/predict.md
      - tasks/areas.md
      - tasks/families.md
      - tasks/validation.md
      - tasks/report.md
      - tasks/export.md
      - tasks/yearly.md
      - tasks/operations.md
  - Methods:
      - methods/model.md
      - methods/ensemble.md
      - methods/variance.md
      - methods/stand-ins.md
      - methods/ablation.md
      - methods/wavelet.md
      - methods/lattice.md
      - methods/accuracy.md
      - methods/performance.md
  - Reference:
      - reference/commands.md
      - reference/catalog.md
      - reference/datasets.md
      - reference/library.md
      - reference/compatibility.md
      - reference/architecture.md
      - reference/extending.md
