"""Whether an instance has a realization, and whether it has only one."""
