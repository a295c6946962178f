"""Datasets in, matplotlib Axes out. Users reach these through `.plot` on a result."""
