"""Which model: numbers of lags, nesting, and the search for links."""
