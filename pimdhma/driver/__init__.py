"""Running simulations: one state point, or a sweep of them."""
