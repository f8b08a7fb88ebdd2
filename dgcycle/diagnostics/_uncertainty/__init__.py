"""How well a fit agrees with its readings, how well it knows each point, and what could flip."""
