"""Langevin dynamics of ring polymers."""
