# @package _global_
# A model trained on urban macro 8 alone, tested on the other channels beside the shipped one.
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 32, steps: 300}
  full: {frames: 1024, steps: 6000}
estimators: [mm_paper, mm, unfolded_plus, angular_gamp, hygamp, oracle]
settings: {mm_paper: {tuned: true}}
trace_frames: 0
trained:
  plus_macro_8_only: [channel=urban_macro_8, "trainer.max_steps=${sizes.${size}.steps}"]
scenario: {pilot_length: 40, bits: 2}
sweep:
  channel: [urban_macro_8, suburban_macro, urban_macro_15, urban_micro, clusters, rayleigh, rician]
