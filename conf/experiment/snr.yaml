# @package _global_
# The paper's second experiment: against SNR at T = 100.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 16, values: [-15, -5, 5, 15, 30]}
  full: {frames: 1024, values: [-15, -10, -5, 0, 5, 10, 15, 20, 25, 30]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
sweep:
  snr_db: ${sizes.${size}.values}
  bits: [1, 2, 3, null]
