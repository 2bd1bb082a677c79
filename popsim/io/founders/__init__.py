"""The files of real founders: their genotypes, and a table of the samples."""
