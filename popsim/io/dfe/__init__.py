"""A DFE's kinds of mutation and its regions, from files and from stdpopsim."""
