"""Datasets in, matplotlib Axes out."""
