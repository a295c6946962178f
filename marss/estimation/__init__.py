"""Starting values, maximum likelihood, least squares and variational Bayes."""
