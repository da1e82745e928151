# @package _global_
# One point, for model=lista or lamp. Zadoff-Chu pilots are the same in every cell.
scenario: {antennas: 32, devices: 100, pilot_length: 30, bits: 2, pilots: zadoff_chu}
data:
  validation_points: 12
optimiser:
  learning_rate: 0.02
trainer:
  max_steps: 1000
  val_check_interval: 250
checkpoint_every: 250
