"""Small tools that every layer shares. None knows what an instance is."""
