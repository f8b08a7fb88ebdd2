"""The one model of a problem, which every verb reads."""
