# @package _global_
# A site, which unfolded_plus learns from the captures. Give channel_file.path, and weights to compare fine-tuned ones.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 16}
  full: {frames: 256}
estimators: [mm, unfolded_plus, angular_gamp, hygamp, oracle]
trace_frames: 0
# Without a file, channels that mix the same few directions stand in for a site.
scenario: {antennas: 64, channel: shared_angles}
points:
  T=100, 3 bits: {pilot_length: 100, bits: 3}
  T=100, 1 bit: {pilot_length: 100, bits: 1}
  T=40, 2 bits: {pilot_length: 40, bits: 2}
