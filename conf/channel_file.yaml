# A file of channel vectors (.npy, .npz, .mat or HDF5) to draw channels from, in place of a model.
channel_file:
  path: null
  # The variable, if the file holds several.
  key: null
  # The axis that runs over antennas. By default it is the shorter one of a matrix.
  antenna_axis: null
  # For OFDM, the axis that runs over subcarriers. Without it, each subcarrier is one more narrowband vector.
  subcarrier_axis: null
  # More than 1 for a planar array.
  array_rows: 1
  # rows: antenna m = row * columns + column. columns: m = column * rows + row, as in Sionna and MATLAB.
  array_order: rows
  # link: each vector gets power 1 per antenna. mean: the set as a whole does.
  normalise: link
