# An operating point. The defaults are the paper's; see Scenario for each key.
scenario:
  antennas: 128
  array_rows: 1
  # A stated array: [x, y, z] of each antenna in wavelengths, and a label for each; or a file that holds these keys.
  antenna_positions: null
  antenna_polarisation: null
  antenna_panel: null
  devices: 200
  pilot_length: 100
  activity: 0.1
  snr_db: 10
  snr_reference: device  # or total
  # suburban_macro, urban_macro_8, urban_macro_15, urban_micro, clusters, rayleigh, rician, irregular,
  # near_field, shared_angles; with Sionna also uma, umi
  channel: urban_macro_8
  clusters: 4
  rician_k_db: 10
  static_devices: false  # true: they only fade, in the same cell for every seed; a number picks another cell
  pilots: qpsk  # bpsk, gaussian, zadoff_chu, or a file that holds D [N, T]; with OFDM also NR's srs, prach, dmrs
  power_control: full  # fractional, none, or the share of the path loss that is made up for
  radius_m: 1000
  min_distance_m: 35
  bits: 3  # null for no quantiser
  quantiser: lloyd_max  # uniform, custom, none
  clip: null  # the uniform quantiser's full scale, in standard deviations
  thresholds: null  # of the custom quantiser, in standard deviations
  levels: null
  gain_control: frame  # or fixed
  # OFDM; see Waveform for each key. Times are in seconds.
  subcarriers: null  # null for narrowband
  subcarrier_spacing: 30000  # Hz
  fft_size: null  # more than subcarriers leaves guard bands
  frequency_domain: false  # whether the ADCs take subcarriers in place of time samples
  max_delay: null  # what captures state; null for the normal cyclic prefix
  timing_error: 0  # the most, per device and frame
  path_delay: 1.0e-6  # the longest, for clusters, rayleigh, rician and irregular
  comb: 1  # each device sends on every comb-th subcarrier
  same_pilots: false  # on every subcarrier
  # An imperfect receiver; see Impairments for each key.
  phase_error_deg: 0  # rms per antenna, or random
  gain_error_db: 0  # rms per antenna
  dead_antennas: 0
  dc_offset_db: null  # over the input power
  receiver_known: false  # whether captures state those gains and offsets
  noise_spread_db: 0  # rms per antenna
  frequency_offset_cycles: 0  # the most, over the pilot
  antenna_delay: 0  # with OFDM, the most either way, in seconds
  timing_advance: 0  # with OFDM, of all devices, in seconds
  power_error_db: 0  # rms per device and frame
  interferers: 0
  interferer_db: 0  # each, over a device
  fine_antennas: 0  # these have fine_bits in place of bits
  fine_bits: null
