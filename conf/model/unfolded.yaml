# The paper's update with learned parameters. See Architecture for each key.
layers: 12
width: 48
per_device: true
prune: true
oversampling: 1.25
momentum: false
coupling: false
exact_likelihood: false
message_passing: false
denoiser: 0
direct_wave: null  # as init_from has it, and otherwise false
general: null  # likewise
extra_passes: null  # likewise
covariance_layers: null  # likewise, and otherwise 0
# Groups: epsilon, a, b, threshold, step, momentum, variance.
tied: []
frozen: []
