"""The campaigns of tools/soak."""
