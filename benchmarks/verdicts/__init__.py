"""What `bench_verdicts.py` runs. The tests run a small sample of the same code."""
