"""What is simulated, without compiled code: structures, potentials and their static properties."""
