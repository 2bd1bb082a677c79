"""A model's parsed values: its demography, mating, genome and selection. Nothing here opens a file.

`options.py` declares the options, and `model.py` parses them into a `ParsedModel`.
"""
