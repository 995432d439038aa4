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
  - installing.md
  - tutorial.md
  - gallery.md
  - writing-plants.md
  - importing.md
  - fmu.md
  - records.md
  - limits.md
  - Co-design:
      - methods/codesign.md
      - methods/cases.md
      - methods/structures.md
      - methods/statistics.md
      - methods/rare-events.md
      - methods/controllers.md
      - methods/mpc.md
      - methods/nmpc.md
      - methods/pid.md
      - methods/robustness.md
      - methods/dead-time.md
      - methods/integration.md
      - methods/explanation.md
  - Other studies:
      - methods/chance-design.md
      - methods/annealing.md
      - methods/risk-design.md
      - methods/experiment-design.md
      - methods/batch-operation.md
  - Running:
      - commands.md
      - reports.md
      - warnings.md
      - export.md
      - long-runs.md
      - performance.md
  - Reference:
      - glossary.md
      - reference.md
      - results.md
      - upgrading.md
  - Plants:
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
  - Project:
      - contributing.md
      - dependencies.md
