"""A replacement model of any size, held part by part, for simulation and approximation."""
