"""Choosing the loss, the offsets, the scale and the law of the noise from the data."""
