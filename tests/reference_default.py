"""The whole default model of docs/methods.md, with n by n matrices. It shares no code with geogwen.

It is for a Gaussian response, one row at each place, and terms that are plain columns.
"""

from types import SimpleNamespace

import numpy as np
from reference import STEPS, design, neighborhood
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist
from sklearn.linear_model import enet_path

GRADIENTS = (0, 0.5, 0.9)


def fit(coords, x, y):
    """Return every step's outcome."""
    atlas = Atlas(coords)
    columns = np.column_stack([np.ones(len(y)), x - x.mean(axis=0), y - y.mean()])
    noise = find_noise(atlas, columns)
    verdicts = settle(atlas, atlas.whitener(noise) @ columns)
    alpha = max(1 - np.abs(np.triu(np.corrcoef(x.T), 1)).max(), 0.05)
    models = LocalModels(atlas, noise, columns, verdicts, alpha)
    scores = search(models.left_out_errors, max(30, 4 * verdicts.local.sum() + 4), len(y))
    k = min(sorted(scores), key=lambda k: scores[k].min())
    gradients = GRADIENTS[np.argmin(scores[k])]
    beta = models.coefficients(k, gradients)
    verdicts.usual[(beta[:, 1:] != 0).mean(axis=0) < 0.01] = 0
    beta = models.coefficients(k, gradients)
    # The intercept takes the kriged residuals, and goes back to the covariates' own origin.
    residuals = columns[:, -1] - beta @ columns[:, :-1].T
    beta[:, 0] += (atlas.krige(noise, atlas.near)[0] * residuals).sum(axis=1)
    beta[:, 0] += y.mean() - beta[:, 1:] @ x.mean(axis=0)
    return SimpleNamespace(
        noise=noise, verdicts=verdicts, scores=scores, k=k, gradients=gradients, beta=beta
    )


class Atlas:
    """The order of the places, their neighbours, and the cells with their patterns."""

    def __init__(self, coords):
        n, self.coords, self.distances = len(coords), coords, cdist(coords, coords)
        self.outward = np.linalg.norm(coords - coords.mean(axis=0), axis=1)
        order = np.argsort(self.outward)
        rank = np.argsort(order)
        self.near = self.distances <= np.sort(self.distances, axis=1)[:, [31]]
        self.earlier = self.near & (rank < rank[:, None])
        seeds = order[np.arange(n) * 256 % n < 256]
        self.members = np.eye(len(seeds))[self.distances[:, seeds].argmin(axis=1)]
        between, self.covariances = self.distances[np.ix_(seeds, seeds)], []
        for share in (1, 4, 16):
            radii = np.sort(between, axis=1)[:, [max(len(seeds) // share, 4) - 1]]
            self.finest = np.maximum(1 - (between / radii) ** 2, 0) ** 2
            smoother = self.finest / np.linalg.norm(self.finest, axis=1, keepdims=True)
            smoother -= smoother.mean(axis=0)
            covariance = smoother @ smoother.T
            self.covariances.append(covariance / np.diag(covariance).mean())
        values, vectors = np.linalg.eigh(np.mean(self.covariances, axis=0))
        self.patterns = self.members @ (vectors[:, -32:] * np.sqrt(values[-32:]))

    def krige(self, noise, allowed):
        """Return each place's weights (n, n) on the allowed ones, and the variance of its error."""
        reach, smooth = noise
        shared, weights = smooth * np.exp(-self.distances / reach), np.zeros(allowed.shape)
        for i, at in enumerate(allowed):
            among = shared[np.ix_(at, at)] + np.eye(at.sum())
            weights[i, at] = np.linalg.solve(among, shared[i, at])
        return weights, 1 + smooth - (weights * shared).sum(axis=1)

    def whitener(self, noise):
        weights, variances = self.krige(noise, self.earlier)
        return (np.eye(len(weights)) - weights) / np.sqrt(variances)[:, None]


def squares(z, y):
    return ((y - z @ np.linalg.lstsq(z, y)[0]) ** 2).sum()


def find_noise(atlas, columns):
    """Return the range and the variance of the smooth noise, or no noise if the BIC says so."""
    n, spacing = len(columns), np.median(atlas.distances[atlas.earlier])
    low, high = np.log([[spacing / 20, 1e-3], [4 * atlas.outward.max(), 100]])

    def deviance(noise, slopes):
        whitener = atlas.whitener(noise)
        z, y = np.split(whitener @ columns, [-1], axis=1)
        if slopes is not None:
            y = y[:, 0] - (z[:, 1:] * slopes).sum(axis=1)
            effects = (slopes - slopes.mean(axis=0)) * columns[:, 1:-1].std(axis=0)
            z = z[:, :1] * design(effects[:, effects.std(axis=0) > 0.02 * columns[:, -1].std()])
        return n * np.log(squares(z, y)) - 2 * np.log(np.diag(whitener)).sum()

    def maximise(start, step, slopes):
        def score(logs):
            inside = np.clip(logs, low, high)
            return deviance(np.exp(inside), slopes) + ((logs - inside) ** 2).sum()

        first = np.log(start)
        simplex = np.vstack([first, first + np.diag(np.where(first + 1 < high, step, -step))])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.05}
        logs = optimize.minimize(score, first, method="Nelder-Mead", options=options).x
        return np.exp(np.clip(logs, low, high))

    noise = maximise([3 * spacing, 0.5], 1.0, None)
    slopes = Mixed(atlas, atlas.whitener(noise) @ columns).maps[:, 1:]
    noise = maximise(noise, 0.5, slopes)
    gain = deviance((1, 0), slopes) - deviance(noise, slopes)
    return noise if gain > 2 * np.log(n) else np.array([1.0, 0.0])


class Mixed:
    """The whole-map model. `present` and `varying` count the intercept as term 0."""

    def __init__(self, atlas, white, weights=1.0, present=None, varying=None):
        n, q = len(white), white.shape[1] - 1
        self.sizes = np.sqrt((white[:, :q] ** 2).mean(axis=0))
        self.x = white[:, :q] / self.sizes * np.sqrt(weights)
        self.y, self.atlas = (white[:, [q]] * np.sqrt(weights))[:, 0], atlas
        self.present, varying = (np.arange(q) if t is None else t for t in (present, varying))
        self.z = np.hstack(
            [self.x[:, self.present], *(self.x[:, [j]] * atlas.patterns for j in varying)]
        )
        self.owner = np.r_[np.full(len(self.present), -1), np.repeat(varying, 32)]
        proposed = np.full(q, 10 / n)
        for _ in range(8):
            self.ratios = proposed.copy()
            self.penalty = np.where(self.owner < 0, 0, 1 / self.ratios[self.owner])
            self.inverse = np.linalg.inv(self.z.T @ self.z + np.diag(self.penalty))
            self.theta = self.inverse @ self.z.T @ self.y
            self.residuals = self.y - self.z @ self.theta
            spent = np.diag(self.inverse @ self.z.T @ self.z)
            self.freedom = n - spent.sum()
            self.dispersion = self.residuals @ self.residuals / self.freedom
            for j in varying:
                own = self.owner == j
                variance = (self.theta[own] ** 2).sum() / spent[own].sum()
                proposed[j] = np.clip(variance / self.dispersion, 1e-3 / n, 1e9 / n)
        self.maps = np.zeros((n, q))
        self.maps[:, self.present] = self.theta[self.owner < 0]
        for j in varying:
            self.maps[:, j] += atlas.patterns @ self.theta[self.owner == j]
        self.maps /= self.sizes

    def means(self, dropped=()):
        """Return the means (q,) and their errors, with some terms held at 0."""
        kept = ~np.isin(np.arange(len(self.theta)), dropped)
        z, count = self.z[:, kept], len(self.present) - len(dropped)
        inverse = np.linalg.inv(z.T @ z + np.diag(self.penalty[kept]))[:count]
        pulls = self.atlas.members.T @ (z * self.residuals[:, None]) @ inverse.T
        sandwich = (pulls**2).sum(axis=0) * len(z) / self.freedom
        variances = np.maximum(self.dispersion * np.diag(inverse), sandwich)
        found = np.zeros((2, len(self.sizes)))
        found[:, np.delete(self.present, dropped)] = inverse @ z.T @ self.y, np.sqrt(variances)
        return found / self.sizes

    def p_pattern(self, j):
        """Return the p-value of the score test that term j has no pattern."""
        z, penalty = self.z[:, self.owner != j], self.penalty[self.owner != j]
        leaves = np.eye(len(z)) - z @ np.linalg.solve(z.T @ z + np.diag(penalty), z.T)
        by_cell = self.atlas.members * (self.x @ np.linalg.inv(self.x.T @ self.x)[j])[:, None]
        noise = self.residuals**2 @ by_cell**2 / (by_cell**2).sum(axis=0) * len(z) / self.freedom
        scores = by_cell.T @ leaves @ self.y
        covariance = by_cell.T @ leaves @ by_cell * np.sqrt(np.outer(noise, noise))
        found = []
        for kernel in self.atlas.covariances:
            form = kernel - np.diag(np.diag(kernel))
            roots = np.linalg.eigvals(form @ covariance).real
            mean, variance, third = roots.sum(), 2 * (roots**2).sum(), 8 * (roots**3).sum()
            skewness = max(third / variance**1.5, 1e-3)
            found.append(stats.pearson3.sf(scores @ form @ scores, skewness, mean, variance**0.5))
        return stats.false_discovery_control(found).min()  # That is Simes's rule.


def settle(atlas, white):
    """Return the verdicts, in arrays (p,)."""
    terms, counts = np.arange(1, white.shape[1] - 1), atlas.members.sum(axis=0)
    rough = Mixed(atlas, white).residuals ** 2
    noise = (atlas.finest @ (rough / rough.mean() @ atlas.members) + 20) / (
        atlas.finest @ counts + 20
    )
    weights = 1 / (0.25 + 0.75 * atlas.members @ noise[:, None])
    full = Mixed(atlas, white, weights)
    p_pattern = np.array([full.p_pattern(j) for j in terms])
    screened = Mixed(atlas, white, weights, varying=np.r_[0, terms[p_pattern <= 0.05]])
    freedom = min(screened.freedom, len(counts) - 1)
    p_nonzero, by_pattern = np.zeros(len(terms)), np.zeros(len(terms), bool)
    waiting, dropped, least = list(terms - 1), [], 1.0
    for turn in terms:
        values, errors = screened.means(dropped)[:, 1:]
        p_mean = 2 * stats.t.sf(np.abs(values) / np.where(errors > 0, errors, 1), freedom)
        p = np.minimum(p_mean / 0.8, p_pattern / 0.2)
        j = waiting.pop(np.argmax(p[waiting]))
        least = p_nonzero[j] = min(least, p[j] * turn)
        by_pattern[j] = p_pattern[j] / 0.2 < p_mean[j] / 0.8
        if least > 0.05:
            dropped.append(j + 1)
    present, p_varying = p_nonzero <= 0.05, p_pattern.copy()
    p_varying[present] = stats.false_discovery_control(p_pattern[present])
    p_varying = np.where(by_pattern, p_nonzero, np.maximum(p_varying, p_nonzero))
    local = p_varying <= 0.05
    final = Mixed(atlas, white, weights, np.r_[0, terms[present]], np.r_[0, terms[local]])
    maps = linalg.pinv(atlas.members) @ final.maps[:, 1:]  # A row for each cell.
    effect, error = final.means()[:, 1:]
    return SimpleNamespace(
        p_nonzero=p_nonzero,
        p_varying=p_varying,
        present=present,
        local=local,
        effect=effect,
        error=error,
        spread=(np.sqrt(full.dispersion * full.ratios) / full.sizes)[1:],
        precision=(final.sizes**2 / np.maximum(final.ratios, 10 / len(white)))[1:],
        usual=(maps**2).sum(axis=0) / np.maximum(np.abs(maps).sum(axis=0), 1e-300),
    )


class LocalModels:
    """The local models of the terms that vary, on whitened rows less the constant terms' part."""

    def __init__(self, atlas, noise, columns, verdicts, alpha):
        self.atlas, self.verdicts, self.alpha, self.spatial = atlas, verdicts, alpha, noise[1] > 0
        self.whitener = atlas.whitener(noise)
        self.white = self.whitener @ columns
        others = atlas.near & ~np.eye(len(columns), dtype=bool)
        self.unkriged = columns - atlas.krige(noise, others)[0] @ columns
        self.free = np.flatnonzero(np.r_[True, verdicts.local])
        self.held = np.r_[0, verdicts.effect * ~verdicts.local]

    def coefficients(self, k, gradients):
        beta = np.tile(self.held, (len(self.white), 1))
        for i, target in enumerate(self.atlas.coords):
            w, offsets = neighborhood(self.atlas.coords, target, k)
            beta[i, self.free] = self.at(self.white, w, offsets, 0)[GRADIENTS.index(gradients)]
        return beta

    def left_out_errors(self, k):
        """Return the mean squared error with each share of the gradients."""
        present, errors = np.flatnonzero(np.r_[True, self.verdicts.present]), []
        z, y = self.white[:, present], self.white[:, -1]
        constant = ~np.isin(present, self.free)
        for i, (target, trace) in enumerate(zip(self.atlas.coords, self.whitener.T, strict=True)):
            # A column for the place's own trace takes it out of the whole map's regression.
            shift = np.linalg.lstsq(np.c_[z, trace], y)[0][:-1] - np.linalg.lstsq(z, y)[0]
            w, offsets = neighborhood(self.atlas.coords, target, k)
            white = self.white - np.outer(trace, (w * trace) @ self.white / (w @ trace**2))
            w[i] *= self.spatial
            beta = np.tile(self.held, (3, 1))
            beta[:, self.free] = self.at(white, w, offsets, shift[~constant][1:])
            # As the constants shift, the local terms make up for what they can.
            beta[:, present[constant]] += shift[constant]
            beta[:, self.free] -= np.linalg.lstsq(
                z[:, ~constant], z[:, constant] @ shift[constant]
            )[0]
            errors.append(self.unkriged[i, -1] - beta @ self.unkriged[i, :-1])
        return np.mean(np.square(errors), axis=0)

    def at(self, white, w, offsets, shift):
        """Return one place's coefficients with each share of the gradients."""
        local, q = self.verdicts.local, len(self.free)
        kernel = (1 - np.minimum((offsets**2).sum(axis=1), 1)) ** 2
        concentration = kernel @ kernel / kernel.sum()
        # Each prior is one more row.
        roots = np.sqrt(self.verdicts.precision[local] * concentration)
        x = np.vstack([white[:, self.free] * np.sqrt(w)[:, None], np.c_[0 * roots, np.diag(roots)]])
        y = (white[:, -1] - white[:, :-1] @ self.held) * np.sqrt(w)
        y = np.r_[y, roots * (self.verdicts.effect[local] + shift)]
        offsets = np.vstack([offsets, np.zeros((q - 1, 2))])

        def solve(terms, sloping=(), share=1.0):
            z = np.hstack([x[:, terms], *(x[:, [j]] * offsets for j in sloping)])
            ridge = np.repeat((x[:, sloping] ** 2).sum(axis=0), 2) * (1 - share) / (8 * share)
            inverse = np.linalg.inv(z.T @ z + np.diag(np.r_[np.zeros(len(terms)), ridge]))
            beta = inverse @ z.T @ y
            own = y[np.r_[: len(w), len(w) - 1 + np.array(terms[1:], int)]]
            noise = (own @ own - beta @ z.T @ y) / max(w.sum() - z.shape[1] * concentration, 2)
            return beta[: len(terms)], np.diag(inverse)[: len(terms)], noise

        gamma, variances, noise = solve(list(range(q)), [])
        forced = np.abs(gamma) + np.sqrt(noise * variances) >= np.r_[0, self.verdicts.usual[local]]
        kept, found = self.select(x, y, gamma, forced, noise, np.log(w.sum())), np.zeros((3, q))
        for row, share in zip(found, GRADIENTS, strict=True):
            terms, options = list(kept), (kept, share) if share else ([], 1.0)
            noise = solve(terms, *options)[2]
            while True:
                beta, variances, _ = solve(terms, *options)
                t_squared = np.where(forced[terms], np.inf, beta**2 / (noise * variances))
                if t_squared.min() >= 4:
                    break
                del terms[np.argmin(t_squared)]
            row[terms] = beta
        return found

    def select(self, x, y, gamma, forced, noise, price):
        """Return the set on the adaptive elastic net's path whose refit has the least BIC."""
        always, doubtful = list(np.flatnonzero(forced)), np.flatnonzero(~forced)
        if not len(doubtful):
            return always
        basis = np.linalg.qr(x[:, always])[0]
        a, b = (v - basis @ (basis.T @ v) for v in (x[:, doubtful] * np.abs(gamma[doubtful]), y))
        strengths = np.abs(a.T @ b).max() / self.alpha * STEPS * (2 - self.alpha) / len(b)
        ratio = self.alpha / (2 - self.alpha)
        options = {"precompute": False, "check_input": False, "tol": 1e-12, "max_iter": 10**6}
        path = enet_path(np.asfortranarray(a), b, l1_ratio=ratio, alphas=strengths, **options)[1]
        sets = {tuple(sorted([*always, *doubtful[np.abs(step) > 1e-10]])) for step in path.T}
        return list(
            min(sets, key=lambda terms: squares(x[:, terms], y) / noise + price * len(terms))
        )


def search(errors, fewest, n):
    """Return the errors of each number of neighbours that the search tries."""
    steps = int(np.ceil(np.log(n / fewest) / np.log(1.8)))
    fresh, scores = np.geomspace(fewest, n, steps + 1).round(), {}
    while len(fresh):
        scores |= {int(k): errors(int(k)) for k in fresh}
        tried = sorted(scores)
        table, fresh = np.array([scores[k] for k in tried]), set()
        for column in table.T[table.min(axis=0) <= 1.003 * table.min()]:
            at = int(np.argmin(column))
            for other in tried[max(at - 1, 0) : at + 2]:
                if max(other, tried[at]) > 1.2 * min(other, tried[at]):
                    fresh.add(round(np.sqrt(other * tried[at])))
        fresh -= set(tried)
    return scores
