# @package _global_
# Against the share of the path loss that power control makes up for: 0 is none and 1 is full.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 48, values: [0, 0.25, 0.5, 1]}
  full: {frames: 1024, values: [0, 0.125, 0.25, 0.375, 0.5, 0.75, 1]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
frames_per_cell: 8
scenario: {pilot_length: 40}
sweep:
  power_control: ${sizes.${size}.values}
