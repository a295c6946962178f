"""Standard errors, profiles, bootstrap replicates, and the rules that give intervals."""
