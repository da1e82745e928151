# @package _global_
# make compare: the classic and the unfolded estimators side by side.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 32}
  full: {frames: 1024}
estimators: [mm_paper, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, angular_gamp, oracle]
settings: {mm_paper: {tuned: true}}
points:
  T=100, 3 bits: {}
  T=100, 1 bit: {bits: 1}
  T=20, 2 bits: {pilot_length: 20, bits: 2}
  T=20, 2 bits, -10 dB: {pilot_length: 20, bits: 2, snr_db: -10}
  # Every detector makes errors here, so that their ROC curves can be told apart.
  M=32, T=16, 1 bit: {antennas: 32, pilot_length: 16, bits: 1}
