"""A long run of one edge; see scripts/soak."""
