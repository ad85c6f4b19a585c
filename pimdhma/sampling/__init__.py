"""What a sampler writes and analysis reads: parameters, samples, and the state in a checkpoint."""
