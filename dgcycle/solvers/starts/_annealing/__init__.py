"""Simulated annealing for models with restraints: its schedule, dynamics and quick forces."""
