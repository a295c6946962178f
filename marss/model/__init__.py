"""The model language, compiled to vec(M) = f + D·θ."""
