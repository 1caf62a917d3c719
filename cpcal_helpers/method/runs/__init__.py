"""The run store and the workers: parameters in, outputs back, for any model."""
