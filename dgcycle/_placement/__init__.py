"""What is known of where the points are: anchors, some coordinates, a box, and the Earth."""
