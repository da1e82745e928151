"""Priors: from u and its noise to the next x, and to each device's activity."""
