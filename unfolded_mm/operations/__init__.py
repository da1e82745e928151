"""The numerical operations that steps and priors are made of. Each is defined in torch; some have a kernel beneath."""
