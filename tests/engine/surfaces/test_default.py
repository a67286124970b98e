"""The whole default model beside a plain NumPy version of it."""

import numpy as np
import pytest
import reference_default
from helpers import arrays, field, fit, points, quietly
from numpy.testing import assert_allclose
from scipy import stats

TERMS = ["x1", "x2", "x3", "x4", "x5"]


@pytest.mark.parametrize(
    ("n", "smooth", "errors"), [(290, 0.7, "spatial"), (160, 0, "independent")]
)
def test_every_step_matches_numpy(n, smooth, errors):
    layer, random = points(n), np.random.default_rng(1)
    layer["x4"], layer["x5"] = random.standard_normal((2, n)) + 0.5 * layer["x1"].to_numpy()
    layer["y"] += np.sin(layer.geometry.y / 250) * layer["x4"] + smooth * field(layer, random)
    result = quietly(fit, layer, "y ~ " + " + ".join(TERMS))
    plain, table = reference_default.fit(*arrays(layer, TERMS)), result.structure()
    assert result.errors == errors
    assert table["verdict"].tolist() == ["regional", "constant", "absent", "regional", "absent"]

    assert_allclose(result._fit.surface.description.noise[:2], plain.noise, rtol=1e-6)
    verdicts = plain.verdicts
    for name in ("p_nonzero", "p_varying"):
        assert_allclose(table[name], getattr(verdicts, name), rtol=1e-4)
    p = np.minimum(verdicts.p_varying, 1 / np.e)
    unseen = verdicts.spread**2 * (1 + np.e * p * np.log(p)) * ~verdicts.local
    margins = stats.t.ppf(0.975, min(n, 256) - 1) * np.sqrt(verdicts.error**2 + unseen)
    ends = np.column_stack([verdicts.effect - margins, verdicts.effect + margins])
    assert_allclose(table[["lower", "upper"]][verdicts.present], ends[verdicts.present], rtol=1e-6)

    best = result.search.groupby("bandwidth")["score"].min()
    assert best.to_dict() == pytest.approx({k: row.min() for k, row in plain.scores.items()})
    assert (result.bandwidth, result.settings["local_linear"]) == (plain.k, plain.gradients)
    assert result.cv_score == pytest.approx(plain.scores[plain.k].min())
    assert_allclose(result.coefficients, plain.beta, atol=1e-7)
