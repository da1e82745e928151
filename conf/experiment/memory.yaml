# @package _global_
# Device memory, against the frames seen and, in the folder second_axis, against the pilot length.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 8, seen: [10, 30, 80], lengths: [6, 10, 20]}
  full: {frames: 256, seen: [5, 10, 20, 40, 80, 160, 320], lengths: [4, 6, 8, 10, 14, 20, 40]}
estimators: [unfolded_plus, remembered, true_covariances]
settings:
  remembered: {estimator: unfolded_mm.evaluation.memory.Remembering, scenario: {pilot_length: 20, activity: 0.1}}
  true_covariances: {estimator: unfolded_mm.evaluation.memory.Remembering}
trace_frames: 0
second_axis: true
scenario: {antennas: 64, bits: 2, static_devices: true}
sweep:
  settings:
    remembered:
      frames_seen: ${sizes.${size}.seen}
  pilot_length: ${sizes.${size}.lengths}
