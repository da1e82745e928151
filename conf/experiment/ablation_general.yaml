# @package _global_
# What the exact step and the site's prior buy, with the shipped weights, on pilots and channels that need them.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 16}
  full: {frames: 128}
estimators: [unfolded_plus, not_general, angular_gamp, hygamp]
settings:
  not_general: {estimator: unfolded_plus, general: false}
trace_frames: 0
scenario: {antennas: 32, devices: 64}
points:
  SRS: {pilots: srs, subcarriers: 96, comb: 2, pilot_length: 2, channel: urban_micro, max_delay: 2.0e-6}
  PRACH: {pilots: prach, subcarriers: 139, pilot_length: 2, channel: urban_micro, max_delay: 2.0e-6}
  shared angles: {antennas: 64, devices: 200, pilot_length: 40, bits: 2, channel: shared_angles}
  Rayleigh, 1 bit: {antennas: 64, devices: 200, pilot_length: 40, bits: 1, channel: rayleigh}
