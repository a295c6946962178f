"""All that follows from B and Q: Ω, stability, shocks and causality."""
