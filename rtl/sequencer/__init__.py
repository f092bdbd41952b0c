"""A small machine for 64-bit arithmetic, and its assembler. It knows nothing of the loop."""
