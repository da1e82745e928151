# @package _global_
# Against the number of antennas, with short pilots.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 48, values: [16, 32, 64, 128, 256]}
  full: {frames: 1024, values: [16, 24, 32, 48, 64, 96, 128, 192, 256]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
scenario: {pilot_length: 24, bits: 2}
sweep:
  antennas: ${sizes.${size}.values}
