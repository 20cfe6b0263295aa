# Zensical's settings. `make docs` has tools/site_pages.py gather docs/, the README, the notebooks
# and the API reference in docs_dir, and builds them into site/.
site_name: seqmc
site_description: Sequential Monte Carlo for state-space models declared in PyMC
use_directory_urls: false  # so that the site can be read from disk
docs_dir: build/manual

theme:
  font: false
  features: [content.code.copy, navigation.footer]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - tables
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
      - models/declaring.md
      - models/continuous-time.md
      - models/panels.md
      - models/ready-made.md
      - models/epidemics.md
      - models/data-files.md
      - models/pymc.md
  - Samplers:
      - samplers/choosing.md
      - samplers/features.md
      - samplers/finite.md
      - samplers/kalman.md
      - samplers/ensemble.md
      - samplers/guided.md
      - samplers/twisted.md
      - samplers/moves.md
      - samplers/constraints.md
      - samplers/parameters.md
      - samplers/hierarchies.md
  - Results:
      - results/groups.md
      - results/smoothing.md
      - results/streams.md
      - results/plots.md
  - Comparing and checking:
      - evaluation/comparison.md
      - evaluation/precision.md
      - evaluation/maximum.md
      - evaluation/profiles.md
      - evaluation/diagnostics.md
      - evaluation/checking.md
  - MEG and EEG:
      - dipoles/fitting.md
      - dipoles/noise.md
      - dipoles/models.md
      - dipoles/estimates.md
      - dipoles/anatomy.md
      - dipoles/conditions.md
      - dipoles/accuracy.md
      - dipoles/samplers.md
      - dipoles/moving.md
      - dipoles/simulation.md
  - fMRI:
      - bold/maps.md
      - bold/files.md
      - bold/models.md
      - bold/method.md
  - Running:
      - running/first-run.md
      - running/command-line.md
      - running/long-runs.md
      - running/clusters.md
      - running/limits.md
  - Measurements:
      - measurements/performance.md
      - measurements/reproductions.md
      - measurements/baselines.md
  - Developing:
      - architecture.md
      - developing/extending.md
      - developing/development.md
  - API reference:
      - api/declaring.md
      - api/sampling.md
      - api/evaluation.md
      - api/maximum.md
      - api/plots.md
      - api/files.md
      - api/dipoles.md
      - api/bold.md
      - api/errors.md
      - api/models.md
      - api/metrics.md
      - api/baselines.md
