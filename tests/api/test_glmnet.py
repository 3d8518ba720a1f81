"""The manual's mapping from glmnet gives a stationary point of glmnet's own objective."""

import numpy as np
import pytest
from scipy.special import expit

import blitz_ooc

LAMBDA = 0.03


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("alpha", [1, 0.5])
def test_without_an_intercept_glmnet_scales_by_the_centred_deviation(loss, alpha, tmp_path):
    random = np.random.default_rng(0)
    X = random.normal([3, -1, 2], [1, 2, 0.5], (200, 3))
    y = X @ [1, -0.5, -2] + random.normal(size=200)
    y = y if loss == "squared" else 1.0 * (y > 0)
    deviations = X.std(axis=0)
    scale = np.sqrt(np.mean(y**2)) if loss == "squared" else 1
    t = alpha + (1 - alpha) / scale
    options = {"loss": loss, "lambda_": len(y) * LAMBDA * t, "l1_ratio": alpha / t, "tol": 1e-12}
    options |= {"intercept": False, "standardize": False}
    if alpha == 1:
        np.savetxt(tmp_path / "factors", np.c_[range(3), deviations], ["%d", "%.17g"])
        model = blitz_ooc.fit((X, y), penalty_factors=tmp_path / "factors", **options).model
        weights = model.outputs[0].weights
    else:
        weights = (
            blitz_ooc.fit((X / deviations, y), **options).model.outputs[0].weights / deviations
        )

    means = X @ weights if loss == "squared" else expit(X @ weights)
    slopes = alpha * deviations * np.sign(weights) + (1 - alpha) * deviations**2 * weights / scale
    np.testing.assert_allclose(X.T @ (y - means) / len(y), LAMBDA * slopes, rtol=1e-3)
