"""Datasets in, matplotlib Axes out. Users reach these through `fit.plot` (marss/accessors)."""
