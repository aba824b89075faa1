"""Following the optimal prices in sampled time."""
