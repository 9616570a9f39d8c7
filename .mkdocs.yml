site_name: tiltmc
site_dir: .site
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Start: index.md
  - Using it:
      - jobs.md
      - files.md
      - command.md
      - python.md
      - expressions.md
      - results.md
      - warnings.md
      - contracts.md
      - risk.md
      - engineering.md
      - scaling.md
  - Models:
      - models.md
      - models/jumps.md
      - models/diffusions.md
      - models/magnet.md
      - models/chains.md
      - models/bermudan.md
  - Methods:
      - methods/index.md
      - methods/auto.md
      - methods/two-stage.md
      - methods/online.md
      - methods/sequential.md
      - methods/self-normalized.md
      - methods/splitting.md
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
      - methods/local-tilts.md
      - methods/saa.md
      - methods/truncated-sa.md
      - methods/robust-sa.md
      - methods/cross-entropy.md
      - methods/mode.md
      - methods/samplers.md
      - methods/combinations.md
  - Extending it:
      - tutorial.md
      - plugins.md
      - plugins/assets.md
  - Job keys: reference.md
  - Benchmarks: benchmarks.md
