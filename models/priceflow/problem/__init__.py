"""The flow problem, and the horizon problem that is built from a table of steps."""
