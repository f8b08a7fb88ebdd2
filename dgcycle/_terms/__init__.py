"""Kinds of measurement, each as a vectorised block of residuals, and the losses on them."""
