"""Fits that know more than lengths and anchors: heights, boxes, clocks, a scale, the Earth."""
