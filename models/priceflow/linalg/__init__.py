"""Sparse solves with weighted graph Laplacians."""
