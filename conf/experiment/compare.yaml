# @package _global_
# make compare: the classic and the unfolded estimators side by side.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 32}
  full: {frames: 1024}
estimators: [mm_paper, mm, unfolded, unfolded_plus, angular_gamp, oracle]
settings: {mm_paper: {tuned: true}}
points:
  T=100, 3 bits: {}
  T=100, 1 bit: {bits: 1}
  T=20, 2 bits: {pilot_length: 20, bits: 2}
  T=20, 2 bits, -10 dB: {pilot_length: 20, bits: 2, snr_db: -10}
