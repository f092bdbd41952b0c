"""The compiled core of the bit-accurate model. It imports numba, so import it only to run it."""
