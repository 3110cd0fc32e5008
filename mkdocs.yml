site_name: jaxinv
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Which method?: index.md
  - conventions.md
  - trust.md
  - Physics:
      - lattice.md
      - seismic.md
      - born.md
      - oblique.md
      - harmonic.md
      - elastic.md
      - lines.md
      - resistivity.md
      - lowfreq.md
      - weak.md
      - lateral.md
  - Building on the core:
      - fitting.md
      - solvers.md
      - gradients.md
      - learning.md
      - contributing.md
  - Files and commands:
      - commands.md
      - files.md
  - figures.md
  - API:
      - api/results.md
      - api/fitting.md
      - api/core.md
      - api/acoustic.md
      - api/elastic.md
      - api/electric.md
      - api/lowfreq.md
      - api/lateral.md
      - api/io.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_signature_annotations: false
            members_order: source
