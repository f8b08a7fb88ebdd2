"""From a Pyomo model to scaled arrays, and from a solver's point back to coordinates."""
