# @package _global_
# What the covariance layers buy, and how much of that is learned. The last point is the paper's own model of few paths.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 16}
  full: {frames: 128}
estimators: [unfolded_plus, left_out, untrained, nomp, angular_gamp, genie]
settings:
  left_out: {estimator: unfolded_plus, covariance_layers: 0, tolerance: 5.0e-4}
  untrained: {estimator: unfolded_plus, prior: unfolded_mm.CovariancePrior}
trace_frames: 0
scenario: {antennas: 64, pilot_length: 40, bits: 2}
points:
  SCM: {}
  Rician: {channel: rician}
  four paths: {channel: clusters}
