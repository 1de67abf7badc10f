site_name: jaxopt_fr
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: hooks.py
markdown_extensions: [tables, fenced_code]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            members_order: alphabetical
            docstring_options: { warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false }
nav:
  - index.md
  - solvers.md
  - calibration.md
  - odes.md
  - standards.md
  - noise.md
  - saving.md
  - constraints.md
  - sparse.md
  - integers.md
  - derivatives.md
  - batches.md
  - status.md
  - migrating.md
  - performance.md
  - architecture.md
  - methods.md
  - french.md
  - api.md
