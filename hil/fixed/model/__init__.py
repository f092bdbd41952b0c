"""The bit-accurate model of the core, its stimuli, and runs of it."""
