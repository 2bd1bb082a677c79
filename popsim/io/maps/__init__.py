"""Genetic maps, from files and from msprime. `map_file.py` lists the steps of reading a file."""
