# @package _global_
# A learned rival: row-sparse LAMP. It needs one set of pilots, as preset=rivals or a capture file gives.
network: lamp
model:
  layers: 12
