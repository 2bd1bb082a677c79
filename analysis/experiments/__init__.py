"""Experiments that a TOML file describes.

`runner.py` runs every kind of experiment, through the interfaces in `experiment.py` and
`point.py`. The modules `grid_*` and `prior_*` implement the two kinds.
"""
