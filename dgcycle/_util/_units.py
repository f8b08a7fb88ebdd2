"""Units of length, by their symbols."""

METRES = {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "μm": 1e-6, "nm": 1e-9}
METRES |= {"Å": 1e-10, "pm": 1e-12, "mi": 1609.344, "yd": 0.9144, "ft": 0.3048, "in": 0.0254}
