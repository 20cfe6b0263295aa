# `make docs` builds the manual into site/. tools/site_pages.py adds the README, the notebooks and
# the API reference.
site_name: seqmc
site_description: Sequential Monte Carlo for state-space models declared in PyMC
use_directory_urls: false  # so that the site can be read from disk
hooks: [tools/site_pages.py]
watch: [README.md, seqmc]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source; importing it would load PyMC
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [tools/site_pages.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Notebooks: notebooks/README.md
  - Models and data:
      - models.md
      - ready-made-models.md
      - data-files.md
      - pymc.md
  - Samplers:
      - samplers.md
      - kalman.md
      - marginalized.md
      - guided.md
      - resample-move.md
      - regularized.md
      - constraints.md
      - parameters.md
      - pgas.md
  - Results:
      - results.md
      - smoothing.md
      - streams.md
      - plots.md
  - Comparing and checking:
      - comparison.md
      - diagnostics.md
      - checking.md
  - MEG and EEG:
      - dipoles.md
      - dipole-noise.md
      - moving-dipoles.md
      - dipole-simulation.md
  - fMRI:
      - bold.md
      - bold-files.md
      - bold-models.md
      - bold-method.md
  - Running:
      - command-line.md
      - long-runs.md
      - clusters.md
      - limits.md
  - Measurements:
      - performance.md
      - reproductions.md
      - baselines.md
  - Developing:
      - architecture.md
      - extending.md
      - development.md
