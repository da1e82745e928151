"""Compiled forms of the element-wise work, for inference on a CPU. Each is tested against the class it extends."""
