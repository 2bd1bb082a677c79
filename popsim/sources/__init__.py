"""One interface to a population, however it is held, and to a user's pedigree."""
