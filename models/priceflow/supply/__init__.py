"""Time-varying supply and demand: harmonics, exosystems and tables of samples."""
