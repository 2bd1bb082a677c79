"""Atomic output files, CSV and HDF5 tables, the population file format, and checkpoints."""
