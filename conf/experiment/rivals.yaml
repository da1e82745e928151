# @package _global_
# LISTA and LAMP, first trained for this very point and these pilots, beside estimators that were not.
scenario: {antennas: 32, devices: 100, pilot_length: 30, bits: 2, pilots: zadoff_chu}
estimators: [oracle, amp, mm, mm_same_grid, mm_same_depth, unfolded, unfolded_plus]
frames: ${sizes.${size}.frames}
sizes:
  quick: {frames: 128, steps: 1000}
  full: {frames: 1024, steps: 20000}
  # A change to one of these keys of the scenario reaches the training too.
  rival:
    - preset=rivals
    - trainer.max_steps=${sizes.${size}.steps}
    - scenario.antennas=${scenario.antennas}
    - scenario.devices=${scenario.devices}
    - scenario.pilot_length=${scenario.pilot_length}
    - scenario.activity=${scenario.activity}
    - scenario.snr_db=${scenario.snr_db}
    - scenario.channel=${scenario.channel}
    - scenario.bits=${scenario.bits}
    - scenario.pilots=${scenario.pilots}
trained:
  lista: ["${sizes.rival}", model=lista]
  lamp: ["${sizes.rival}", model=lamp]
