"""Solvers of the flow problem, with their units and certificates. They know nothing of plants or controllers."""
