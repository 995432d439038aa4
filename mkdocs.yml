site_name: sdc
site_description: Design a process plant together with its controller, under uncertainty
use_directory_urls: false  # so that site/index.html can be read without a server
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from the network
  navigation_depth: 2
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [docs/schema.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_style: null
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            line_length: 80

nav:
  - Overview: index.md
  - Tutorial:
      - installing.md
      - tutorial.md
  - How-to guides:
      - guides/setting-up.md
      - guides/results.md
      - guides/surge-tank.md
      - guides/turndown.md
      - guides/structures.md
      - guides/trips.md
      - guides/averages.md
      - guides/pid.md
      - guides/mpc.md
      - guides/records.md
      - guides/importing.md
      - guides/trade-offs.md
      - guides/export.md
      - guides/long-runs.md
      - guides/steady-state.md
      - guides/experiments.md
      - guides/batches.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/plants.md
      - reference/controllers.md
      - reference/records.md
      - reference/importing.md
      - reference/fmu.md
      - reference/reports.md
      - reference/results.md
      - reference/export.md
      - reference/warnings.md
      - reference/limits.md
      - reference/glossary.md
      - reference/upgrading.md
      - reference/contributing.md
      - reference/dependencies.md
  - Methods and evidence:
      - methods/codesign.md
      - methods/explanation.md
      - methods/rare-events.md
      - methods/simulation.md
      - methods/mpc.md
      - methods/robustness.md
      - methods/steady-state.md
      - methods/experiment-design.md
      - methods/batch-operation.md
      - methods/evidence.md
      - methods/performance.md
      - Worked studies:
          - plants/index.md
          - plants/wastewater.md
          - plants/bsm1.md
          - plants/column-a.md
          - plants/worked-plants.md
          - plants/evaporator.md
          - plants/recycle.md
          - plants/surge-drum.md
          - plants/grade-change.md
          - plants/wood-berry.md
          - plants/reactor-exchanger.md
          - plants/tennessee-eastman.md
          - plants/co2-capture.md
          - plants/hda.md
          - plants/stirred-tank.md
          - plants/extractor.md
          - plants/exponentials.md
          - plants/van-de-vusse.md
          - plants/diketene.md
