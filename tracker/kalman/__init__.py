"""Linear Gaussian models: the timed kinematic ones, and general discrete and continuous ones."""
