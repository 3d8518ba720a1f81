"""Logistic regression with C and the L1 share chosen by cross-validation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer

from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.model import Output
from blitz_ooc.sklearn.arguments import check_choice, checked_numbers, is_count
from blitz_ooc.sklearn.classifier import Classifier
from blitz_ooc.sklearn.coefficients import contrasted
from blitz_ooc.sklearn.examples import examples_of
from blitz_ooc.sklearn.scalars import IndexableFloat
from blitz_ooc.sklearn.search import ScoredPath, Search, routed, router


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegressionCV(Classifier):
    """Logistic regression with the `C_` and `l1_ratio_` that score best on held-out rows.

    It also has `Cs_`, ascending, and `l1_ratios_`. `scores_` has an axis for the splits, one for
    `l1_ratios` if those are given, and one for `Cs_`. `coefs_paths_` has the same, and then a row
    for each row of `coef_`, with the intercept last.
    It takes the parameters of `LogisticRegression` too, but for `C` and `warm_start`.

    Args:
        Cs: A list, or the number of values from 1e-4 to 1e4.
        l1_ratios: The L1 shares to try, in place of `l1_ratio`.
        cv: A number of folds, a splitter, or a list of splits.
        scoring: A scorer or its name. By default a split scores its negated log-loss, and `score`
            is the accuracy.
        refit: Keep the fit on all rows, and not the mean of each split's best.
        scale_C: Divide a split's C by its share of the rows, so that it is as strongly penalised as
            the final fit. scikit-learn does not. So by default this holds only if none of its
            `penalty`, `l1_ratios`, `scoring` and `use_legacy_attributes` is given.
        use_legacy_attributes: True or False gives the attributes scikit-learn's shapes.
    """

    Cs: Any = 10
    cv: Any = None
    l1_ratios: Any = None
    scoring: Any = None
    refit: bool = True
    scale_C: bool | None = None
    use_legacy_attributes: bool | None = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        """Fit to a matrix and its labels, or to a store.

        `params` are routed to the splitter and the scorer.
        """
        check_choice("use_legacy_attributes", self.use_legacy_attributes, (None, True, False))
        if self.penalty is None:
            raise OptionError("penalty=None leaves no C to choose; use LogisticRegression")
        Cs = np.logspace(-4, 4, self.Cs) if is_count(self.Cs) else self.Cs
        self.Cs_ = np.unique(checked_numbers("Cs", Cs, "above 0"))
        grid = Grid((1 / self.Cs_).tolist(), relative=False)
        with examples_of(self, X, y, sample_weight) as examples:
            search, objective = Search(examples, self._scorer(), params), self.objective()
            self.l1_ratios_ = self._ratios(objective["l1_ratio"])
            objectives = [objective | {"l1_ratio": each} for each in self.l1_ratios_]
            paths = [search.path(each, grid, self._scales_C()) for each in objectives]
            scores = np.array([path.scores for path in paths]).swapaxes(0, 1)
            self._choose(paths, scores)
        self._paths = list(zip(*(path.outputs for path in paths), strict=True))
        self._note(scores, np.array([[step.state.passes for step in each.steps] for each in paths]))
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """Return the score by `scoring`, which gets `params`, or else the accuracy."""
        if (scorer := self._scorer()) is None and not params:
            return float(super().score(X, y, sample_weight))
        _, keywords = routed(self, "score", sample_weight, params)
        return float(scorer(self, X, y, **keywords))

    def get_metadata_routing(self) -> Any:
        """Return scikit-learn's description of where `fit` and `score` send their `params`."""
        return router(self, self._scorer())

    @property
    def coefs_paths_(self) -> Any:
        """The weights of every split's fits. They are made dense only when asked for."""
        if (columns := self._columns()).ids is not None:
            raise AttributeError("a table whose features are not its columns has no coefs_paths_")
        paths = (path for split in self._paths for path in split)
        outputs = [output for path in paths for fit in path for output in contrasted(fit)]
        table = columns.dense(outputs)
        if self.fit_intercept:
            table = np.column_stack([table, [output.intercept for output in outputs]])
        shape = len(self._paths), len(self.l1_ratios_), len(self.Cs_), -1, table.shape[1]
        table = table.reshape(shape)
        if self.use_legacy_attributes:
            return self._by_class(np.moveaxis(self._laid_out(table), -2, 0))
        return self._laid_out(table)

    def _scorer(self) -> Any:
        return None if self.scoring is None else get_scorer(self.scoring)

    def _ratios(self, alone: Any) -> Array:
        ratios = alone if self.l1_ratios is None else self._overruled("l1_ratios", self.l1_ratios)
        return checked_numbers("l1_ratios", ratios, "from 0 to 1")

    def _scales_C(self) -> bool:
        if self.scale_C is not None:
            return self.scale_C
        given = self.l1_ratios, self.scoring, self.use_legacy_attributes
        return self.penalty == Classifier.penalty and all(each is None for each in given)

    def _choose(self, paths: list[ScoredPath], scores: Array) -> None:
        """In a tie the least C wins, and then the first L1 share."""
        ranked = np.nan_to_num(scores, nan=-np.inf).swapaxes(1, 2).reshape(len(scores), -1)
        best = (ranked.mean(axis=0, keepdims=True) if self.refit else ranked).argmax(axis=1)
        places, ratios = np.divmod(best, len(paths))
        self.C_: Any = IndexableFloat(self.Cs_[places].mean())
        self.l1_ratio_: Any = IndexableFloat(self.l1_ratios_[ratios].mean())
        step = paths[ratios[0]].steps[places[0]]
        self._keep([step.model()])
        if not self.refit:  # A mean is no optimum, and has no gap.
            fits = [paths[ratios[k]].outputs[k][places[k]] for k in range(len(best))]
            shares = [1 / len(fits)] * len(fits)
            means = [Output.mixed(outputs, shares) for outputs in zip(*fits, strict=True)]
            self.model_, self.dual_gap_ = step.model(means), np.nan

    def _note(self, scores: Array, passes: Array) -> None:
        """Set the attributes whose shapes depend on `use_legacy_attributes`."""
        self.scores_: Any = self._laid_out(scores)
        if self.use_legacy_attributes is not None:
            self.n_iter_ = self._laid_out(np.broadcast_to(passes, scores.shape).copy())
        if self.use_legacy_attributes:
            count = len(self.classes_) if len(self.classes_) > 2 else 1
            self.scores_, self.n_iter_ = self._by_class([self.scores_] * count), self.n_iter_[None]
            self.C_, self.l1_ratio_ = np.full(count, self.C_), np.full(count, self.l1_ratio_)

    def _laid_out(self, table: Array) -> Array:
        """Take an array whose first axes are the splits, the L1 shares and the values of C."""
        if self.l1_ratios is None and self.use_legacy_attributes is not False:
            return np.asarray(table[:, 0])
        return table.swapaxes(1, 2) if self.use_legacy_attributes else table

    def _by_class(self, tables: Any) -> dict[Any, Array]:
        return dict(zip(self.classes_[-len(tables) :], tables, strict=True))
