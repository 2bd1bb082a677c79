"""A pedigree as a checked value: its ids, parents, sexes and records."""
