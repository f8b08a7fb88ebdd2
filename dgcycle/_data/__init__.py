"""What an instance is made of: readings, positions, and how its file was read."""
