site_name: unfolded_mm
use_directory_urls: false
strict: true
theme:
  name: material
  font: false
hooks: [docs/site.py]
exclude_docs: site.py
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options: {warnings: false}
nav:
  - index.md
  - tutorial.md
  - recipes.md
  - conventions.md
  - estimators.md
  - recordings.md
  - checking.md
  - receivers.md
  - arrays.md
  - memory.md
  - ofdm.md
  - channels.md
  - training.md
  - evaluation.md
  - algorithm.md
  - results.md
  - performance.md
  - architecture.md
  - api.md
