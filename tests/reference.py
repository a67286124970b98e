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


def guarded(coords, x, y, target, k, alpha, gradients):
    """Return the slopes of the guarded model at one place, with no term leaning on its own."""
    w, offsets = neighborhood(coords, target, k)
    x, y, p = x - x.mean(axis=0), y - y.mean(), x.shape[1]
    # Three rows' worth of the whole map: every row again, with no intercept and no offsets.
    z = np.vstack([design(x, offsets), np.c_[0 * y, x, np.zeros((len(y), 2 * p + 2))]])
    response, weights = np.r_[y, y], np.r_[w, np.full(len(y), 3 / len(y))]

    def solve(terms, sloping=()):
        columns = [0, *terms, *(j + part * (p + 1) for part in (1, 2) for j in sloping)]
        gram, diagonal = z[:, columns].T @ (z[:, columns] * weights[:, None]), weights @ z**2
        ridge = [diagonal[c % (p + 1)] * (c > p) * (1 - gradients) / 8 / gradients for c in columns]
        inverse, pull = np.linalg.inv(gram + np.diag(ridge)), (weights * response) @ z[:, columns]
        squares = weights @ response**2 - pull @ inverse @ pull
        noise = squares / (w.sum() + 3 - len(columns) * (w @ w) / w.sum())
        return inverse @ pull, np.diag(inverse), squares, noise

    gamma, _, _, noise = solve(range(1, p + 1))
    a, b = (np.sqrt(weights) * values for values in (z[:, : p + 1].T, response))
    a, b = a[1:] - np.outer(a[1:] @ a[0], a[0]) / w.sum(), b - a[0] * (b @ a[0]) / w.sum()
    a *= np.abs(gamma[1:, None])
    s = np.abs(a @ b).max() / alpha * STEPS * (2 - alpha) / len(b)
    path = enet_path(a.T, b, l1_ratio=alpha / (2 - alpha), alphas=s, tol=1e-12, max_iter=10**6)[1]
    sets = {tuple(np.flatnonzero(np.abs(step) > 1e-10) + 1) for step in path.T}
    kept = min(sets, key=lambda terms: solve(terms)[2] / noise + np.log(w.sum()) * len(terms))
    terms, noise = list(kept), solve(kept, [0, *kept])[3]
    while True:
        beta, variances = (part[1 : len(terms) + 1] for part in solve(terms, [0, *kept])[:2])
        if not terms or (beta**2 / variances).min() >= 4 * noise:
            break
        del terms[np.argmin(beta**2 / variances)]
    slopes = np.zeros(p + 1)
    slopes[terms] = beta
    return slopes[1:]
