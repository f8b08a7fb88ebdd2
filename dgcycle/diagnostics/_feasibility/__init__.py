"""Proofs that an instance has no realization."""
