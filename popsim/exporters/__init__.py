"""Writers of a population or a pedigree in the formats of other tools."""
