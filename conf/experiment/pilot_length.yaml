# @package _global_
# The paper's first experiment: against pilot length at 10 dB.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 32, values: [16, 24, 40, 64, 100]}
  full: {frames: 1024, values: [16, 20, 24, 32, 40, 50, 64, 80, 100, 128]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
sweep:
  pilot_length: ${sizes.${size}.values}
  bits: [1, 2, 3, null]
