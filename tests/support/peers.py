"""FilterPy's nonlinear filters, set up from the textbook's equations. Benchmarks use them too."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter


def wrapped(radians):
    return (radians + np.pi) % (2 * np.pi) - np.pi


def turn(x, dt):
    """[x, y, vx, vy, ω] after dt. It takes complex numbers, for `jacobian`."""
    px, py, u, v, rate = x
    a = rate * dt
    along, across = dt * np.sinc(a / np.pi), dt * a / 2 * np.sinc(a / (2 * np.pi)) ** 2
    cos, sin = np.cos(a), np.sin(a)
    moved = px + along * u - across * v, py + across * u + along * v
    return np.array([*moved, cos * u - sin * v, sin * u + cos * v, rate])


def straight(x, dt):
    return np.array([x[0] + dt * x[2], x[1] + dt * x[3], x[2], x[3], *(0 * x[4:])])


def radar(x):
    r = np.sqrt(x[0] ** 2 + x[1] ** 2)
    return np.array([r, np.arctan2(x[1], x[0]), (x[0] * x[2] + x[1] * x[3]) / r])


def radar_jacobian(x):
    r, _, rate = radar(x)
    a, b = x[:2] / r
    H = np.zeros((3, len(x)))
    H[0, :2], H[1, :2] = (a, b), (-b / r, a / r)
    H[2, :4] = (x[2] - rate * a) / r, (x[3] - rate * b) / r, a, b
    return H


def radar_residual(a, b):
    error = a - b
    error[1] = wrapped(error[1])
    return error


def jacobian(f, x, dt):
    """By complex steps, which are exact to rounding."""
    return f(x[:, None] + 1e-12j * np.eye(len(x)), dt).imag / 1e-12


def process_cov(dt, std, turn_std=None):
    Q = std**2 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    if turn_std is not None:
        Q = np.pad(Q, (0, 1))
        Q[4, 4] = turn_std**2 * dt
    return Q


def upper_root(P):
    """Rows that are the columns of the upper triangular square root."""
    return np.linalg.cholesky(P[::-1, ::-1])[::-1, ::-1].T


class Extended(ExtendedKalmanFilter):
    def __init__(self, f, mean, cov):
        super().__init__(len(mean), 3)
        self.f, self.x, self.P = f, mean.copy(), cov.copy()

    def slope(self, x, dt):
        return jacobian(self.f, x, dt)

    def predict_x(self, u=0):
        self.x = self.f(self.x, self.dt)

    def follow(self, dt, Q, z, R):
        """One step on a radar's reading. Returns its log-likelihood."""
        self.dt, self.F, self.Q = dt, self.slope(self.x, dt), Q
        self.predict()
        self.update(z, radar_jacobian, radar, R, residual=radar_residual)
        return self.log_likelihood


class Unscented(UnscentedKalmanFilter):
    def __init__(self, f, mean, cov):
        points = MerweScaledSigmaPoints(len(mean), 1, 2, 0, sqrt_method=upper_root)
        super().__init__(
            len(mean), 3, 1, radar, f, points, z_mean_fn=self._mean, residual_z=radar_residual
        )
        self.x, self.P = mean.copy(), cov.copy()

    @staticmethod
    def _mean(images, weights):
        offsets = images - images[0]
        offsets[:, 1] = wrapped(offsets[:, 1])
        return images[0] + weights @ offsets

    def follow(self, dt, Q, z, R):
        self.Q = Q
        self.predict(dt)
        # FilterPy would reuse points that know nothing of Q, and so miss the Kalman filter.
        self.sigmas_f = self.points_fn.sigma_points(self.x, self.P)
        self.update(z, R)
        return self.log_likelihood


PEERS = {"ekf": Extended, "ukf": Unscented}
