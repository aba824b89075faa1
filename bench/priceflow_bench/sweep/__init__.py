"""Suites of cases: their definition, their cache, and the processes that run them."""
