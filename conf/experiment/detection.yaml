# @package _global_
# Settings in which detectors make errors, for comparing misses at an equal false-alarm rate.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 96}
  full: {frames: 4096}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, amp, hygamp, gturbo, covariance]
settings: {mm_paper: {tuned: true}}
frames_per_cell: 8
points:
  T=16, 1 bit: {pilot_length: 16, bits: 1}
  T=24, 2 bits, -15 dB: {pilot_length: 24, bits: 2, snr_db: -15}
  T=40, 2 bits, no power control: {pilot_length: 40, bits: 2, power_control: none}
