# @package _global_
# Adapts the shipped weights to other channels or sizes. With channel_file.path it also learns that site.
init_from: shipped
optimiser:
  learning_rate: 0.0007
  early: 0.6
  keep: 0.5  # so that points which were good already get no worse
  only_if_better: true
