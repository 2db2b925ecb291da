"""Learning the parameters of Kalman models from whole sequences."""
