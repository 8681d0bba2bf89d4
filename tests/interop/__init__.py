"""Which client does what with the edge; see scripts/interop."""
