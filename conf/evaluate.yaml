# python evaluate.py [overrides]. Running again in the same folder resumes.
defaults:
  - scenario
  - channel_file
  - _self_
  - experiment: null

# Names, or module.Class for an estimator of your own. mm_same_grid is mm on the finer grid of unfolded, and
# mm_same_depth also has only as many iterations as that has layers.
estimators: [mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus, oracle]
# Each estimator's keys, as in +settings.mm.iterations=100. With a key "estimator", an entry defines a new name.
settings: {}
# Your trained models, each shown beside the shipped one of its kind: a file, "[a,b]", or "{name:file}".
weights: null
# The module.Class of a prior or a network of your own, which those weights were trained with.
prior: null
network: null
# Models to train first and then compare: a name, and its overrides of train.yaml.
trained: {}

# Scenario keys and their values, as in "+sweep.snr_db=[0,10,20]". The first key is the x axis of the figures.
# An estimator's keys can be swept too, as in "+sweep.settings.mm.iterations=[20,50]".
sweep: {}
# Whether to report again, in the folder second_axis, with the last key as the x axis.
second_axis: false
# Or named points, each with its changes to the scenario. A scenario key on the command line overrides a preset's.
points: {}

# Or stored frames: a capture's file, or "[a,b]" if several make it up. All its frames are used, unless frames is given.
# With no H or s in it, estimators are compared by the likelihood of pilot symbols that are hidden from them.
captures: null

# quick or full: which size of an experiment to run.
size: quick
# Frames per point. With min_errors, a point then goes on until every estimator has made that many detection errors.
frames: 64
min_errors: 0
max_frames: 100000
# A new cell and new pilots are drawn this often. Stored frames are taken this many at a time.
frames_per_cell: 16
# Frames for the curves of NMSE against layer, and the picture of the channels. 0 leaves them out.
trace_frames: 8
# Miss rates are also compared at this false-alarm rate.
target_fpr: 0.01
# Impairments to look for: auto, off, or some of [gains,dc,frequency,power,interference,site,timing]. All
# estimators get the same corrections. Only impaired scenarios, channel files and captures are searched.
adapt: auto
seed: 0
device: cpu

# This job runs every shards-th point from shard on: -m shards=4 "shard=range(4)".
shard: 0
shards: 1
# A folder whose finished points are merged into one report, or drawn again, in place of a run.
merge: null

figure:
  width: auto  # single or double: one or two columns of a paper
  font_size: 8
  names: {}  # what estimators are called, as in +figure.names.mm=Proposed

hydra:
  job:
    name: evaluate
  job_logging:
    root:
      level: WARNING
  run:
    dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}
    subdir: jobs/${hydra.job.num}
  callbacks:
    merge:
      _target_: unfolded_mm.cli.evaluate.MergeJobs
