# @package _global_
# The same for the result of preset=unfolded.
defaults:
  - wide
  - override /model: unfolded

trainer:
  max_steps: 2000
optimiser:
  learning_rate: 0.002
  early: 0.2
  keep: 0
