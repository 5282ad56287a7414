site_name: tira_jax
site_description: Interval reachability in JAX
use_directory_urls: false  # So that site/index.html can be read from disk.

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]

hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
            filters: ["!^_"]

nav:
  - index.md
  - Tasks:
      - reach.md
      - systems.md
      - sets.md
      - verification.md
      - partitions.md
      - linear.md
      - hybrid.md
      - neural.md
      - synthesis.md
      - training.md
      - command.md
      - migrating.md
  - Reference:
      - guarantees.md
      - methods.md
      - integration.md
      - arithmetic.md
      - limits.md
      - formats.md
      - api.md
  - Evidence:
      - benchmarks.md
      - campaign.md
  - Developing:
      - extending.md
      - architecture.md
