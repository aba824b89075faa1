"""The controller interface and the built-in controllers, which use nothing else."""
