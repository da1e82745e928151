# @package _global_
# A learned rival: row-sparse LISTA. It needs one set of pilots, as preset=rivals or a capture file gives.
network: lista
model:
  layers: 12
