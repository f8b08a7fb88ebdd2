"""Stitching: solve many small overlapping patches, then turn and shift them into one frame."""
