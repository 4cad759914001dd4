# `grabi --help` lists the keys, and `grabi train --cfg job` prints their values.
defaults:
  - /options/job@_here_
  - algo: auto
  - ranker: auto
  - partition: auto
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none
  - _self_

# grabi writes to `out` alone: left to itself, Hydra would make a folder for each rank.
hydra:
  output_subdir: null
  job:
    name: grabi
    chdir: false
  run:
    dir: .
