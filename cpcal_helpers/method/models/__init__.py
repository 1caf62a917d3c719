"""Parameters in, outputs back: a user's function, and the emulator and surrogate of a model."""
