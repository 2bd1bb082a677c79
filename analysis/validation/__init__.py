"""Tests independent pairs of times, simulated or from another program, against the chain."""
