"""Which vertices the distances fix, and how the others can move."""
