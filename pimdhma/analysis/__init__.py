"""From samples to averages, error bars and warnings."""
