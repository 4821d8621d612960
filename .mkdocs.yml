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
markdown_extensions:
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format { kwds: { mode: generic } }
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Learn:
      - tutorial.md
      - theory.md
      - glossary.md
      - troubleshooting.md
  - How to:
      - how-to/pde.md
      - how-to/emulator.md
      - how-to/risk.md
      - how-to/cluster.md
  - Questions:
      - instantons.md
      - transitions.md
      - sampling.md
      - risk.md
      - prefactors.md
      - passage.md
      - currents.md
      - training.md
  - Models:
      - cycles.md
      - symmetries.md
      - fields.md
      - maps.md
      - networks.md
      - parameters.md
  - Is it for you?:
      - gallery.md
      - capabilities.md
      - trials.md
      - performance.md
      - alternatives.md
  - Reference:
      - conventions.md
      - clusters.md
      - reference/models.md
      - reference/problems.md
      - reference/instantons.md
      - reference/transitions.md
      - reference/prefactors.md
      - reference/sampling.md
      - reference/runtime.md
      - reference/plots.md
      - reference/examples.md
  - About:
      - review.md
      - architecture.md
      - LICENSE.md
