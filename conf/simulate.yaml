# unfolded-mm simulate -o CAPTURE [overrides]
defaults:
  - scenario
  - channel_file
  - _self_

frames: 4
seed: 0
# Of a SigMF recording, in samples. By default, what scenario.max_delay needs.
cyclic_prefix: null
