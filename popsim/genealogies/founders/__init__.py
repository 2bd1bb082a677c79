"""Founders that have the haplotypes of a VCF, and what their descendants inherit."""
