"""Energies, forces and curvatures of many configurations at once."""
