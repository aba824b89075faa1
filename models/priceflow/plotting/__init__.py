"""Figures. Matplotlib is slow to import, so nothing imports these modules until it draws."""
