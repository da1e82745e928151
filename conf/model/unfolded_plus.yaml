# The same stack with the exact likelihood, message passing and a denoiser.
defaults:
  - unfolded
  - _self_

momentum: true
coupling: true
exact_likelihood: true
message_passing: true
denoiser: 16
