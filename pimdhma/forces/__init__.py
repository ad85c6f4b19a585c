"""Forces from outside: ASE calculators, and clients of the i-PI protocol."""
