"""Errors meant for the user, and the checks on numbers, names and sizes that raise them."""
