"""Simulated annealing for instances with restraints: the dynamics, and its quick forces."""
