"""From bytes to cells, numbers and labels, and back."""
