"""The graph theory behind the formulations."""
