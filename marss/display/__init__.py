"""Text, plots and the report, from Datasets and small records."""
