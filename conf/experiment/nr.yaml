# @package _global_
# The uplink pilots of 5G NR at 30 kHz: sounding signals, short random-access preambles and PUSCH DM-RS.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 4}
  full: {frames: 128}
estimators: [mm, unfolded_plus, angular_gamp, hygamp, oracle]
trace_frames: 0
# Paths later than a cyclic shift would make false alarms for every estimator, and this channel has none.
scenario: {antennas: 32, devices: 64, channel: urban_micro, max_delay: 2.0e-6}
points:
  SRS: {pilots: srs, subcarriers: 96, comb: 2, pilot_length: 2}
  PRACH: {pilots: prach, subcarriers: 139, pilot_length: 2}
  DM-RS: {pilots: dmrs, subcarriers: 96, pilot_length: 2}
