# @package _global_
# Against the ADC's resolution, for Lloyd-Max and uniform quantisers.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 32, values: [1, 2, 3, 4, 6]}
  full: {frames: 1024, values: [1, 2, 3, 4, 5, 6, 8]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
scenario: {pilot_length: 40}
sweep:
  bits: ${sizes.${size}.values}
  quantiser: [lloyd_max, uniform]
