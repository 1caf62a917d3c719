site_name: cpcal
site_description: Bayesian calibration of crystal plasticity models
site_dir: build/manual
use_directory_urls: false  # so that it can be read from the disk
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
nav:
  - Start:
      - index.md
      - tutorial.md
      - notebooks.md
  - Guides:
      - calibration.md
      - intervals.md
      - own-model.md
      - materials.md
      - experiment.md
      - lattice-strains.md
      - finite-strain.md
      - design.md
      - real-data.md
      - clusters.md
  - Reference:
      - api.md
      - study-file.md
      - microstructures.md
      - curves.md
      - grain-tables.md
      - run-store.md
      - glossary.md
      - bibliography.md
  - Inside:
      - architecture.md
      - wings.md
      - solver.md
      - performance.md
