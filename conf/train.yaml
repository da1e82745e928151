# python train.py [overrides]. Running again in the same folder resumes.
defaults:
  - _self_
  - scenario
  - channel_file
  - model: unfolded_plus
  - preset: null

# Your own code, as module.Name: a prior for the stack, an estimator in its place (which takes the model.* keys that
# you give), and a loss(estimate, capture).
prior: null
network: null
loss: null

seed: 0
# Weights to fine-tune: a model.safetensors, a checkpoint, or "shipped".
init_from: null
# Steps between two savings of checkpoints/last.ckpt.
checkpoint_every: 50

# The frames come from a capture file, with or without H and s; or from one point, if any scenario key is given; or else
# from the ranges.
captures: null

# Sizes, activity, SNR and clip are [low, high]. The rest give each choice a weight: "ranges.bits={2:1}" replaces all
# weights, and ranges.bits.none=0 changes one.
ranges:
  antennas: [16, 256]
  devices: [50, 1000]
  pilot_length: [16, 200]
  activity: [0.02, 0.2]
  snr_db: [-15, 30]
  channel: {suburban_macro: 2, urban_macro_8: 5, urban_macro_15: 2, urban_micro: 2, clusters: 2, rayleigh: 2,
    irregular: 6}
  pilots: {qpsk: 6, gaussian: 2, zadoff_chu: 1, bpsk: 1}
  power_control: {full: 3, fractional: 1, none: 2}
  bits: {"1": 5, "2": 5, "3": 5, "4": 2, "6": 1, none: 3}
  quantiser: {lloyd_max: 2, uniform: 1}
  clip: [0.8, 4.0]
  planar: 0.08  # this and the next three are shares of the points
  fixed_gain: 0.1
  power_errors: 0
  ofdm: 0
  # OFDM keys of a scenario for every point, as in +ranges.waveform.subcarriers=48.
  waveform: {}
  load: [1.0e-6, 1.0e+6]  # expected active devices per pilot symbol

# One channel model to train on, in place of the mix in ranges.channel.
channel: null

data:
  entries: 60000  # of H and R in one step
  max_frames: 8  # in one step
  validation_points: 24

# Adam, with a linear warm-up and a cosine decay.
optimiser:
  learning_rate: 0.004
  warmup_steps: 50
  decay_steps: ${trainer.max_steps}
  clip_norm: 3.0
  early: 0  # the weight of the middle layers in the loss; with any, the model stops on settled frames
  keep: 0  # the share of init_from in model.safetensors
  only_if_better: false  # keep init_from's weights if the validation loss has not fallen

# Passed to lightning.Trainer.
trainer:
  max_steps: 300
  val_check_interval: 50
  accelerator: cpu
  devices: 1
  strategy: auto
  enable_progress_bar: true

hydra:
  job:
    name: train
  job_logging:
    root:
      level: WARNING
  run:
    dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}
