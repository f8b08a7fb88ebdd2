"""Build-up with branch-and-prune, for exact distances."""
