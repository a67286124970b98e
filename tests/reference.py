"""The local model in plain NumPy and scikit-learn. It shares no code with geogwen."""

import numpy as np
from sklearn.linear_model import enet_path

KERNELS = {
    "bisquare": lambda u: (1 - u**2) ** 2 * (u < 1),
    "epanechnikov": lambda u: (1 - u**2) * (u < 1),
    "tricube": lambda u: (1 - u**3) ** 3 * (u < 1),
    "boxcar": lambda u: 1.0 * (u < 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "exponential": lambda u: np.exp(-u),
}
STEPS = np.geomspace(1, 1e-4, 100)


def neighborhood(coords, target, k=None, radius=None, kernel="bisquare"):
    """Return the weights, and the offsets in radii."""
    distances = np.hypot(*(coords - target).T)
    radius = radius or np.sort(distances)[k - 1] * 1.0000001
    return KERNELS[kernel](distances / radius), (coords - target) / radius


def design(x, offsets=None):
    columns = np.column_stack([np.ones(len(x)), x])
    if offsets is None:
        return columns
    return np.hstack([columns, columns * offsets[:, :1], columns * offsets[:, 1:]])


def hat(z, w):
    """Return C, for which the weighted least-squares coefficients are Cy."""
    return np.linalg.solve(z.T @ (z * w[:, None]), z.T * w)


def penalty_path(x, y, w, alpha, adaptive=True):
    """Return the slopes (100, p), their weighted RSS, σ², and each λ."""
    x, y = x - np.average(x, 0, w), y - np.average(y, 0, w)
    a, b = x * np.sqrt(w)[:, None], y * np.sqrt(w)
    gamma = np.linalg.lstsq(a, b)[0]
    scale = np.abs(gamma) if adaptive else 1 / np.sqrt(np.average(x**2, 0, w))
    strengths = 2 * np.abs((a * scale).T @ b).max() / alpha * STEPS
    # scikit-learn minimises RSS/2n + s·r·|b| + s(1 - r)·b²/2.
    s = strengths * (alpha + 2 * (1 - alpha)) / (2 * len(y))
    path = enet_path(
        a * scale, b, l1_ratio=alpha / (2 - alpha), alphas=s, tol=1e-12, max_iter=10**6
    )
    slopes = np.where(np.abs(path[1].T) > 1e-10, path[1].T, 0) * scale
    rss = ((b - slopes @ a.T) ** 2).sum(axis=1)
    return slopes, rss, ((b - a @ gamma) ** 2).sum() / w.sum(), strengths


def select(x, y, w, alpha, tuning="bic", dispersion=None):
    """Return the penalised slopes at the best step."""
    slopes, rss, noise, _ = penalty_path(x, y, w, alpha)
    df, total = (slopes != 0).sum(axis=1), w.sum()
    prices = {"bic": np.log(total) * df, "aic": 2 * df, "aicc": 2 * df * total / (total - df - 1)}
    return slopes[np.argmin(rss / (dispersion or noise) + prices[tuning])]


def refit(x, y, w, kept, offsets=None):
    beta = np.zeros(x.shape[1] + 1)
    beta[np.r_[True, kept]] = (hat(design(x[:, kept], offsets), w) @ y)[: kept.sum() + 1]
    return beta


def proximal_path(z, y, w, family, width, alpha, gamma):
    """Solve any family and group width by accelerated proximal gradient, at all 100 steps at once.

    `z` has `width` columns for each term, the intercept's first, and `gamma` is its unpenalised
    fit. Returns the coefficients (100, q), and the deviances up to a constant.
    """
    mean, cumulant = {
        "gaussian": (lambda eta: eta, lambda eta: eta**2 / 2),
        "poisson": (np.exp, np.exp),
        "binomial": (lambda eta: 1 / (1 + np.exp(-eta)), lambda eta: np.logaddexp(0, eta)),
    }[family]
    scale = np.repeat(np.linalg.norm(gamma.reshape(-1, width), axis=1), width)
    scale[:width] = 1
    z = z * scale
    curvature = np.exp(z @ (gamma / scale)) + 1 if family == "poisson" else np.ones(len(y))
    step = 1 / (2 * np.linalg.norm(z * np.sqrt(w * curvature)[:, None], 2) ** 2)

    def gradient(b):
        return 2 * (w * (mean(b @ z.T) - y)) @ z

    def solve(strengths):
        b = ahead = np.zeros((len(strengths), z.shape[1]))
        age = np.zeros((len(strengths), 1))
        for _ in range(20_000):
            new = (ahead - step * gradient(ahead)).reshape(len(b), -1, width)
            lengths = np.maximum(np.linalg.norm(new[:, 1:], axis=2, keepdims=True), 1e-300)
            pressure = step * strengths[:, None, None]
            new[:, 1:] *= np.maximum(1 - pressure * alpha / lengths, 0)
            new[:, 1:] /= 1 + 2 * pressure * (1 - alpha)
            new = new.reshape(b.shape)
            if np.abs(new - ahead).max() < 1e-12:
                return new
            age = np.where(((ahead - new) * (new - b)).sum(axis=1, keepdims=True) > 0, 0, age + 1)
            b, ahead = new, new + age / (age + 3) * (new - b)
        raise AssertionError("the reference solver did not converge")

    pull = gradient(solve(np.array([1e9])))[0].reshape(-1, width)[1:]
    b = solve(np.linalg.norm(pull, axis=1).max() / alpha * STEPS)
    b[np.abs(b) < 1e-9] = 0
    return b * scale, 2 * (cumulant(b @ z.T) - y * (b @ z.T)) @ w
