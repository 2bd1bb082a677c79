"""Checks every result of the paper against the exact chain and simulated individuals."""
