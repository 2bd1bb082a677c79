"""The genealogy of a sample, traced through only the births of its ancestors."""
