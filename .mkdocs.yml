site_name: tiltmc
site_dir: .site
use_directory_urls: false
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra:
  generator: false
extra_css: [site.css]
hooks: [tests/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [core, plugins]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_signature_annotations: true
            separate_signature: true
            docstring_style: null
            members_order: source
            filters: ["!^_"]
nav:
  - Start: index.md
  - Tutorials:
      - contracts.md
      - structure.md
      - networks.md
      - tutorial.md
  - How to:
      - how-to/warning.md
      - how-to/reuse.md
      - Read files: files.md
      - scaling.md
      - risk.md
      - Work from Python: python.md
  - Models:
      - models.md
      - models/jumps.md
      - models/diffusions.md
      - models/smiles.md
      - models/rates.md
      - models/bermudan.md
      - models/chains.md
      - models/sbml.md
      - models/magnet.md
  - Methods:
      - methods/index.md
      - methods/auto.md
      - methods/two-stage.md
      - methods/online.md
      - methods/sequential.md
      - methods/self-normalized.md
      - methods/splitting.md
      - methods/surrogate.md
      - methods/multilevel.md
      - methods/conditioning.md
      - methods/corridors.md
      - methods/mean-shift.md
      - methods/mixture.md
      - methods/half-spaces.md
      - methods/sums.md
      - methods/bypass.md
      - methods/piecewise.md
      - methods/proposal.md
      - methods/esscher.md
      - methods/solved.md
      - methods/cycles.md
      - methods/local-tilts.md
      - methods/saa.md
      - methods/truncated-sa.md
      - methods/robust-sa.md
      - methods/cross-entropy.md
      - methods/mode.md
      - methods/samplers.md
      - methods/combinations.md
  - Reference:
      - jobs.md
      - reference.md
      - expressions.md
      - engineering.md
      - command.md
      - results.md
      - warnings.md
      - plugins.md
      - plugins/assets.md
      - Python API:
          - tiltmc: api/tiltmc.md
          - tiltmc.testing: api/tiltmc.testing.md
          - tiltmc_methods: api/tiltmc_methods.md
          - tiltmc_processes: api/tiltmc_processes.md
          - tiltmc_finance: api/tiltmc_finance.md
          - tiltmc_dask: api/tiltmc_dask.md
      - glossary.md
      - benchmarks.md
