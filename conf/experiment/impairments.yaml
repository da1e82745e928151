# @package _global_
# Imperfect receivers and devices. All estimators get the same corrections; adapt=off shows the loss without them.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 16}
  full: {frames: 512}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, hygamp, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
scenario: {pilot_length: 60}
points:
  perfect: {}
  10 degrees, 1 dB: {phase_error_deg: 10, gain_error_db: 1}
  random phases, 1 dB: {phase_error_deg: random, gain_error_db: 1}
  4 dead antennas: {dead_antennas: 4}
  DC offsets: {dc_offset_db: -10}
  0.5 cycle: {frequency_offset_cycles: 0.5}
  1 cycle: {frequency_offset_cycles: 1}
  power errors: {power_error_db: 8}
  3 interferers: {interferers: 3}
  together:
    {phase_error_deg: random, gain_error_db: 1, dc_offset_db: -15, frequency_offset_cycles: 0.3, power_error_db: 3}
