"""Files, the time grid, transforms and example data. Labels come off and go on here."""
