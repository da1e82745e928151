# @package _global_
# The same for the result of preset=unfolded.
defaults:
  - wide
  - override /model: unfolded

model:
  extra_passes: true
ranges:
  power_control: {none: 3}
  ofdm: 0.22
trainer:
  max_steps: 8000
optimiser:
  learning_rate: 0.002
  early: 0.01
  keep: 0
