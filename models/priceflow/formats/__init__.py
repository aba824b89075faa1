"""Particular files: scenarios, supplies, GraphML and MATPOWER. Nothing in a data file is ever evaluated."""
