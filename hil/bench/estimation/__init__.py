"""Estimates from readings, and the predictions that they are compared with. Nothing here gives a verdict."""
