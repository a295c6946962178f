"""Logs, seasons, centring and covariates, with the record that undoes them."""
