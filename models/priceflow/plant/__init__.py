"""A problem, and what its flows do to its storage. It names no controller."""
