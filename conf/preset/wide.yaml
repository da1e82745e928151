# @package _global_
# The second stage of the shipped weights: give init_from, the result of preset=unfolded_plus.
model:
  direct_wave: ${model.message_passing}
  general: ${model.message_passing}
ranges:
  antennas: [16, 512]
  devices: [50, 5000]
  pilot_length: [8, 400]
  activity: [0.002, 0.3]
  load: [0.03, 2]
  channel: {urban_macro_8: 7, clusters: 4, near_field: 3, shared_angles: 3}
  bits: {none: 5}
  planar: 0.1
  power_errors: 0.08
  ofdm: 0.15
trainer:
  max_steps: 1800
  val_check_interval: 1000
checkpoint_every: 100
optimiser:
  learning_rate: 0.001
  early: 0.05
  keep: 0.6
