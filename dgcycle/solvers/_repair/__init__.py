"""Leaving a local minimum for a better one."""
