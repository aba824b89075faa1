"""Bytes and text in and out, and users' Python files."""
