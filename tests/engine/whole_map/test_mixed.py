"""The whole-map model against its definition, with every column written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.whole_map.mixed import fit_mixed, refine
from geogwen.engine.whole_map.nonlinear import Nonlinear
from geogwen.engine.whole_map.shape_search import _Forward
from geogwen.engine.whole_map.shapes import Candidates, learn_shapes
from geogwen.engine.whole_map.sums import sum_cells
from geogwen.engine.whole_map.wald import Means

CANDIDATES = Candidates(curves=(0, 1), products=(((0,), (1,)),))


def rows_of(n=300, seed=0):
    random = np.random.default_rng(seed)
    places, (a, b) = random.random((n, 2)), random.normal(size=(2, n))
    y = np.tanh(2 * a) + 2 * places[:, 0] * b + 0.3 * a * b + random.normal(0, 0.4, n)
    table = np.vstack([a, np.exp(b / 2), y, np.ones((2, n))])
    return Rows.build(np.c_[places, np.zeros(n)], table, 0.0)


@pytest.fixture(scope="module")
def parts():
    rows = rows_of()
    shapes = learn_shapes(rows, CANDIDATES)
    whitening = whiten(rows, Noise(0.1, 0.5), Runner(1, False), shapes=shapes)
    sums = sum_cells(whitening.rows, widths=whitening.widths)
    by_cell = sums.table[:, :-1, None] * sums.basis[rows.cell][:, None]
    return rows, shapes, sums, np.hstack([by_cell.reshape(rows.n, -1), sums.bases])


def covariance(sums, design, ratios):
    """Of the response, over σ², with the means' prior as good as flat."""
    prior = np.full(design.shape[1], 1e4)
    for own, ratio in zip(sums.components, ratios, strict=True):
        prior[own] = ratio
    return np.eye(len(design)) + design * prior @ design.T, prior


def test_the_estimates_are_the_posterior_of_a_gaussian_process(parts):
    _, _, sums, design = parts
    model = fit_mixed(sums, True, np.array([True, False, True]))
    total, prior = covariance(sums, design, model.ratios)
    gains = np.linalg.solve(total, design * prior).T
    assert model.ratios[1] == 0 and model.ratios[[0, 2, 3, 4, 5]].all()
    assert_allclose(model.theta, gains @ sums.table[:, -1], atol=1e-5)
    assert_allclose(model.inverse, np.diag(prior) - gains @ design * prior, atol=1e-5)
    assert model.spent.sum() == pytest.approx(np.trace(design @ gains), abs=1e-4)
    assert_allclose(model.residuals, sums.table[:, -1] - design @ model.theta, atol=1e-10)


def test_the_variances_reach_those_of_reml(parts):
    _, _, sums, design = parts
    fixed, y = design[:, sums.by_coefficient[:, 0]], sums.table[:, -1]
    contrasts = np.linalg.svd(fixed)[0][:, fixed.shape[1] :]

    def deviance(logs):
        total = contrasts.T @ covariance(sums, design, np.exp(logs))[0] @ contrasts
        squares = y @ contrasts @ np.linalg.solve(total, contrasts.T @ y)
        return np.linalg.slogdet(total)[1] + len(total) * np.log(squares)

    found = np.log(fit_mixed(sums).ratios)
    best = optimize.minimize(deviance, found, method="L-BFGS-B", options={"maxiter": 8})
    assert deviance(found) < best.fun + 0.5
    assert deviance(np.full(len(found), np.log(10 / len(y)))) > best.fun + 10


@pytest.mark.parametrize("shape", range(3))
def test_the_evidence_is_twice_the_log_bayes_factor(parts, shape):
    _, shapes, sums, design = parts
    base = refine(sums, np.r_[[0.03] * 3, [0] * 3])
    forward, ratios = _Forward(base, np.zeros(len(shapes), bool)), base.ratios.copy()
    other = (shape + 1) % 3
    forward._add(other, 0.2)
    ratios[3 + other] = 0.2
    trial = forward._try(shape, base.dispersion)

    def likelihood(ratios):
        total = base.dispersion * covariance(sums, design, ratios)[0]
        return stats.multivariate_normal(cov=total).logpdf(sums.table[:, -1])

    without = likelihood(ratios)
    ratios[3 + shape] = trial.ratio
    assert trial.evidence == pytest.approx(2 * (likelihood(ratios) - without), abs=1e-3)


def test_a_basis_is_clear_of_its_straight_lines_and_straight_beyond_the_data(parts):
    rows, shapes, *_ = parts
    for shape in shapes:
        basis, line = shape.basis(rows.x), np.c_[np.ones(rows.n), rows.x[:, shape.terms]]
        assert_allclose(line.T @ basis, 0, atol=1e-8)
        far = shape.basis(np.outer([50, 100, 150], [1, 1.0]))
        assert_allclose(far[1] - far[0], far[2] - far[1], atol=1e-8)


def test_the_fitted_shapes_are_in_the_responses_units(parts):
    rows, shapes, sums, _ = parts
    model = fit_mixed(sums)
    nonlinear, means = Nonlinear.of(model, shapes, rows), Means.of(model, True).in_units()
    assert_allclose(means.values[2:], np.concatenate([part.weights for part in nonlinear.parts]))
    white = whiten(rows.changed(y=nonlinear(rows.x)), Noise(0.1, 0.5), Runner(1, False)).rows
    own = sums.bases @ model.theta[sums.by_coefficient.size :] / sums.transform[-1, -1]
    assert_allclose(white.y, own, atol=1e-9)
    edf = model.spent[sums.by_coefficient.size :].sum()
    assert nonlinear.variance(rows.x).sum() == pytest.approx(edf)
