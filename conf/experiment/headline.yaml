# @package _global_
# The estimators and their baselines at points that span the paper's setting. The last is its own model of a few paths.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 32}
  full: {frames: 256}
frames_per_cell: 8
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle, genie]
settings: {mm_paper: {tuned: true}}
points:
  T=100, 3 bits: {}
  T=100, 1 bit: {bits: 1}
  T=40, 2 bits: {pilot_length: 40, bits: 2}
  T=20, 2 bits: {pilot_length: 20, bits: 2}
  T=100, 3 bits, no power control: {power_control: none}
  four paths, T=40, 2 bits: {channel: clusters, pilot_length: 40, bits: 2}
