"""Edge costs: families, their derivatives and their conjugates."""
