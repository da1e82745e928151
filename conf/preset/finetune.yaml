# @package _global_
# Adapts the shipped weights to other channels or sizes.
init_from: shipped
optimiser:
  learning_rate: 0.0007
  early: 0.6
