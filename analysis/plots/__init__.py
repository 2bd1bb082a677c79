"""The figures of the commands, and the code that they share."""

# Defined here, so that an output path can be checked without importing Matplotlib.
PICTURE_EXTENSIONS = (".png", ".pdf", ".svg")
