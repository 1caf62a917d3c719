"""`calibrate`: ties a problem to its workers, its store and a method, and keeps the result."""
