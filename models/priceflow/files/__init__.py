"""Reading and writing users' files. Nothing in a data file is ever evaluated."""
