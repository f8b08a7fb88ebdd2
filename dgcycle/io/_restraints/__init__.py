"""NMR restraints: a file for each format, each of which yields the same plain records."""
