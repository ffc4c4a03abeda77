site_name: synthdid_py
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - Start here: [choosing.md, backtest.md]
  - Methods:
      - spt.md
      - spt-inference.md
      - drsc.md
      - gmmsc.md
      - design.md
      - sdid.md
      - sc.md
      - ascm.md
      - factor.md
      - inference.md
      - csdid.md
      - imputation.md
      - twfe.md
      - honest.md
  - Notebooks:
      - vignettes/1-first-spt-analysis.md
      - vignettes/2-staggered-comparison.md
      - vignettes/3-why-methods-disagree.md
      - vignettes/4-doubly-robust.md
      - vignettes/5-gmm-synthetic-control.md
      - vignettes/6-designing-an-experiment.md
  - Data: [formula.md, data.md, time.md, files.md, large-data.md]
  - Results: [options.md, tables-and-plots.md, appendix.md]
  - Reference:
      - stata-and-r.md
      - command-line.md
      - plan-file.md
      - upgrading.md
      - architecture.md
      - api.md
  - Validation:
      - Overview: validation/index.md
      - validation/real-data-study.md
      - spt: validation/spt.md
      - drsc: validation/drsc.md
      - gmmsc: validation/gmmsc.md
      - design: validation/design.md
      - sdid: validation/sdid.md
      - sc: validation/sc.md
      - ascm: validation/ascm.md
      - factor: validation/factor.md
      - csdid: validation/csdid.md
      - imputation: validation/imputation.md
      - twfe: validation/twfe.md
      - honest: validation/honest.md
      - Shared options: validation/options.md
      - Large data: validation/scale.md
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.escapeall
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
hooks: [.ci/manual/mathml.py, .ci/manual/notebook_pages.py]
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
