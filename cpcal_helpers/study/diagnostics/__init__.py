"""The diagnostics that know of grains."""
