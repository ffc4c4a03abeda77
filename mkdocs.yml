site_name: synthdid_py
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - choosing.md
  - backtest.md
  - Methods: [spt.md, spt-inference.md, drsc.md, gmmsc.md, design.md, sdid.md, sc.md, ascm.md, factor.md, csdid.md, imputation.md, twfe.md, honest.md]
  - Data: [formula.md, data.md, time.md, files.md, large-data.md]
  - options.md
  - tables-and-plots.md
  - command-line.md
  - stata-and-r.md
  - validation.md
  - real-data-study.md
  - upgrading.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
