"""The values of λ that options ask for."""

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.job import Grid
from blitz_ooc.options import FitOptions, PathOptions

_DEFAULT_RATIO = 0.01


def single_grid(options: FitOptions) -> Grid:
    """Return the one value of λ of a plain fit."""
    value = options.lambda_ or options.lambda_ratio or _DEFAULT_RATIO
    return Grid([value], relative=options.lambda_ is None)


def path_grid(options: PathOptions, lambdas: ArrayLike | None) -> Grid:
    """Return the caller's values, descending, or a geometric run from λ_max down."""
    if lambdas is None:
        if options.l1_ratio == 0:
            raise OptionError("a path starts at λ_max, and --l1-ratio 0 has none; raise --l1-ratio")
        ratios = np.geomspace(options.min_ratio, 1, options.n_lambdas)[::-1]
        return Grid(ratios.tolist(), relative=True)
    try:
        values = np.array(lambdas, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise OptionError("lambdas must be a list of positive, finite numbers")
    return Grid(np.sort(values)[::-1].tolist(), relative=False)
