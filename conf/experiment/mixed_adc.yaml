# @package _global_
# Against the number of unquantised antennas among those of 1 or 2 bits.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 16, values: [0, 8, 32, 64]}
  full: {frames: 512, values: [0, 4, 8, 16, 32, 64, 128]}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, hygamp, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
scenario: {pilot_length: 40}
sweep:
  fine_antennas: ${sizes.${size}.values}
  bits: [1, 2]
