# @package _global_
# Against the share of active devices.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 48, values: [0.02, 0.05, 0.1, 0.15, 0.2]}
  full: {frames: 1024, values: [0.02, 0.04, 0.06, 0.08, 0.1, 0.125, 0.15, 0.175, 0.2]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
scenario: {pilot_length: 32, bits: 2}
sweep:
  activity: ${sizes.${size}.values}
