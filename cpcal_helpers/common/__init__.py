"""What all wings use: errors, safe writing, limits, validation, compilation and figure style."""
