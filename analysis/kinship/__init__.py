"""Exact inbreeding, kinship and coalescence times, conditional on one pedigree."""
