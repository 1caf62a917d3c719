"""`calibrate`: ties a study to the solver and the samplers, and keeps the results."""
