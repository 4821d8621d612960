site_name: ldtorch
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            members_order: __all__
            docstring_options: { warnings: false }
nav:
  - index.md
  - conventions.md
  - instantons.md
  - transitions.md
  - sampling.md
  - prefactors.md
  - passage.md
  - symmetries.md
  - fields.md
  - maps.md
  - networks.md
  - parameters.md
  - risk.md
  - training.md
  - clusters.md
  - capabilities.md
  - gallery.md
  - trials.md
  - performance.md
  - review.md
  - architecture.md
  - reference.md
  - LICENSE.md
