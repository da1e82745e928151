"""Steps: from x to u, an estimate of it in Gaussian noise, by way of the data."""
