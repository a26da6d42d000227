site_name: spvmp
site_description: Bayesian additive and mixed models for Python
strict: true
# So that the built pages also open from a disk.
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, spvmp, vignettes]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # Several arguments may share an entry. tests/api/test_reference.py checks their names.
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_source: false

# Paths start from the top of the repository: see docs/hooks.py.
nav:
  - Home: README.md
  - Start:
      - Getting started: vignettes/getting-started.md
      - Coming from R: vignettes/coming-from-r.md
      - Gallery: docs/gallery.md
  - Fit a model:
      - Formulas: docs/formulas.md
      - Expressions and factors: docs/expressions.md
      - Data: docs/data.md
      - Families: docs/families.md
      - Ratings and choices: docs/categories.md
      - Survival and censoring: docs/survival.md
      - Priors: docs/priors.md
      - Warnings: docs/warnings.md
  - Use a fit:
      - Prediction: docs/prediction.md
      - Means, comparisons and slopes: docs/averages.md
      - Evidence and checks: docs/checks.md
      - Curves and contrasts: docs/curves.md
      - Plots: docs/plots.md
      - Comparing fits: docs/comparing.md
      - Saving: docs/saving.md
      - scikit-learn and ArviZ: docs/other-libraries.md
  - Go further:
      - Updating: docs/updating.md
      - Large data: docs/large-data.md
      - Toolkit: docs/toolkit.md
  - Worked examples:
      - Reporting a trial: vignettes/trial.md
      - Longitudinal curves: vignettes/longitudinal.md
      - Choosing a family: vignettes/families.md
      - Counts with many zeros: vignettes/zeros.md
      - Survival with lung cancer: vignettes/survival.md
      - A geoadditive model: vignettes/geoadditive.md
      - Rows that keep arriving: vignettes/arriving-rows.md
      - A fragment of your own: vignettes/own-fragment.md
  - Evidence:
      - Accuracy: docs/accuracy.md
      - Speed: docs/speed.md
      - Methods and sources: docs/methods.md
  - Reference:
      - Overview: docs/reference.md
      - Functions: docs/reference/functions.md
      - Fit: docs/reference/fit.md
      - Estimators: docs/reference/sklearn.md
      - Nodes and fragments: docs/reference/toolkit.md
      - Data sets: data/README.md
      - Data for the tests: benchmarks/reference/data/README.md
  - Develop:
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md
      - The saved format: docs/saved-format.md
