"""One module for each `bench/run SUITE`; main.py says what it must offer."""
