# @package _global_
# OFDM on 48 subcarriers of 30 kHz, with timing errors. With Sionna, add scenario.channel=uma or umi.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 8}
  full: {frames: 128}
estimators: [mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, oracle]
trace_frames: 2
scenario: {antennas: 64, subcarriers: 48, timing_error: 1.0e-6}
points:
  T=4, 2 bits: {pilot_length: 4, bits: 2}
  T=2, 2 bits: {pilot_length: 2, bits: 2}
  T=4, 1 bit: {pilot_length: 4, bits: 1}
