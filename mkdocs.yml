site_name: jaxinv
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Which method?: index.md
  - conventions.md
  - Physics:
      - lattice.md
  - Reference:
      - contributing.md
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
