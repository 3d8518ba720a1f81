"""From options and labels to the problems that are to be solved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from blitz_ooc.api.objective.labels import MOST_CLASSES, check_rows, stand_ins, with_weight
from blitz_ooc.api.objective.penalty import penalty_of
from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.fitting.folds import Folds, Strata
from blitz_ooc.fitting.state import Outputs
from blitz_ooc.model import Model, Output
from blitz_ooc.options import LOSSES, FitOptions
from blitz_ooc.penalties.base.concave import Concave
from blitz_ooc.penalties.base.penalty import Penalty
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import Rows, RowVectors, balanced, class_places
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.runtime.log import log

_MOST_FRACTIONAL_CLASSES = 20
_IF_SET = (
    "penalty", "relax", "positive", "bounds", "penalty_factors", "groups", "class_weight",
    "min_count",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Objective:
    """What a user has asked to minimise over one set of rows. `classes` is None for regression.

    Until it `has_rows`, each distinct label stands in for them. The tall plan never has.
    """

    options: FitOptions
    loss: str
    penalty: Penalty
    vectors: RowVectors
    classes: Array | None
    has_rows: bool
    texts: Sequence[str] | None = None  # If labels are text, each is a place among these.
    shares_lambda: bool = True  # As a `Problem` has it.

    @classmethod
    def of(cls, source: ColumnSource, options: FitOptions) -> "Objective":
        """Read the distinct labels, and choose the loss if the options leave it open."""
        vectors = stand_ins(source)
        if not len(distinct := np.unique(with_weight(vectors).labels)):
            raise DataError("every row has weight zero, so there is nothing to fit")
        texts = getattr(source, "classes", None)
        has_events = bool(getattr(source, "event_values", ()))
        loss = options.loss or _default_loss(distinct, bool(texts), has_events)
        if not (is_classifier := LOSSES[loss].classifies) and texts:
            _refuse_regression([texts[int(label)] for label in distinct], loss)
        if is_classifier:
            _check_classes(distinct, loss, texts)
        elif options.class_weight:
            raise OptionError(f"--class-weight needs classes, and {loss} loss is for regression")
        check_rows(source, vectors, loss)
        classes = distinct if is_classifier else None
        penalty = penalty_of(options, source)
        if LOSSES[loss].couples_rows:  # Any shift of a column is in vain, as with an intercept.
            penalty = replace(penalty, centred=True)
        return cls(options, loss, penalty, vectors, classes, False, texts)

    def with_rows(self, source: ColumnSource) -> "Objective":
        """Read the rows that the distinct labels stood in for."""
        check_rows(source, vectors := RowVectors.of(source), self.loss)
        return replace(self, vectors=LOSSES[self.loss].prepared(vectors), has_rows=True)

    @property
    def positive_classes(self) -> list[float | None]:
        """For each problem of a fit, the class that it tells from the rest, if any."""
        if self.classes is None or LOSSES[self.loss].couples_classes:
            return [None]
        return list(self.classes[1:] if len(self.classes) == 2 else self.classes)

    @property
    def n_outputs(self) -> int:
        """The scores that a row has in each problem."""
        is_coupled = LOSSES[self.loss].couples_classes
        return len(self.classes) if is_coupled and self.classes is not None else 1

    @property
    def class_names(self) -> list[Any] | None:
        """The classes, as the data has them."""
        return None if self.classes is None else [_named(each, self.texts) for each in self.classes]

    @property
    def metric(self) -> str:
        """The name of what cross-validation measures."""
        return str(LOSSES[self.loss].metric or self.loss.replace("-", "_") + "_loss")

    @property
    def has_stages(self) -> bool:
        """Whether further fits follow the L1 fit."""
        return self.options.relax or isinstance(self.penalty, Concave)

    @property
    def gap_of(self) -> str | None:
        """What the gap certifies, if that is not the optimum of all that was asked for."""
        if not isinstance(self.penalty, Concave):
            return None
        return "relaxed fit" if self.options.relax else "last reweighted fit"

    @property
    def strata(self) -> Strata:
        """What the folds are to share out evenly: the classes, or the events."""
        if (classes := self.classes) is not None:
            names = [f"of class {_shown(each, self.texts)}" for each in classes]
            return Strata(names, lambda vectors: class_places(classes, vectors.labels))
        has_event = LOSSES[self.loss].has_event
        if has_event(self.vectors) is None:
            return Strata()
        return Strata((None, "with an event"), has_event)

    def rows(self, held_out: Array | None = None) -> Rows:
        """Return the weighted rows, with the classes balanced over those that take part."""
        labels, weights, *_ = self.vectors
        if held_out is not None:
            weights = np.where(held_out, 0.0, 1.0 if weights is None else weights)
        if self.options.class_weight and self.classes is not None:
            weights = balanced(self.classes, labels, weights)
        return ResidentRows(len(labels), weights, held_out)

    def row_blocks(self, length: int, rows: slice) -> Iterator[RowVectors]:
        """Yield the rows' vectors, so many rows at a time."""
        some = self.vectors.take(rows)
        for first in range(0, len(some.labels), length):
            yield some.take(slice(first, first + length))

    def all_problems(self, folds: Folds | None = None) -> list[Problem]:
        """Return a problem for each output on all rows, and then the same without each fold."""
        problems = self.problems(whole := self.rows())
        if folds is not None:
            fold_of_row = np.full(whole.n_rows, -1)
            if self.has_rows:
                fold_of_row = np.concatenate([block.folds for block in folds.blocks()])
            for fold in range(folds.count):
                problems += self.problems(self.rows(fold_of_row == fold), whole)
        return problems

    def problems(self, rows: Rows, fold_of: Rows | None = None) -> list[Problem]:
        """Return a problem for each output."""
        loss, centre = LOSSES[self.loss], 0.0
        if loss.centres_labels and self.options.intercept:
            centre = _typical(self.vectors._replace(weights=rows.weights))
        bind = partial(loss, **self.options.parameters_of(self.loss))
        coupled = self.classes if loss.couples_classes else None
        rest = centre, fold_of, coupled, self.options.relax, self.shares_lambda
        return [
            Problem(bind, self.penalty, rows, self.vectors, positive, *rest)
            for positive in self.positive_classes
        ]

    def starts(self, model: Model | None) -> list[Outputs]:
        """Return the part of a warm start that goes with each problem. It may be empty."""
        if model is None:
            return [() for _ in self.positive_classes]
        classes, own = model.classes or [None], self.class_names or [None]
        outputs = dict(zip(classes[-len(model.outputs) :], model.outputs, strict=True))
        is_coupled = LOSSES[self.loss].couples_classes
        starts = [
            outputs.get(each) for each in own[0 if is_coupled else -len(self.positive_classes) :]
        ]
        if not any(starts):
            log.warning("the warm start is a model of other labels; starting cold")
            return self.starts(None)
        if is_coupled:
            return [tuple(start or Output(0.0, np.empty(0), np.empty(0)) for start in starts)]
        return [(start,) if start else () for start in starts]

    def describe(self, lambda_: float) -> dict[str, Any]:
        """Return the `problem` of a model file."""
        options = self.options.as_dict()
        problem = {"loss": self.loss, "lambda": lambda_}
        problem |= {key: options[key] for key in ("l1_ratio", "standardize", "intercept")}
        problem["intercept"] = self.options.intercept and not LOSSES[self.loss].couples_rows
        problem |= {
            key: options[key] for key in _IF_SET if options[key] != getattr(FitOptions, key)
        }
        if isinstance(self.penalty, Concave):
            problem["concavity"] = self.penalty.gamma
        return problem | self.options.parameters_of(self.loss)


def _default_loss(labels: Array, are_texts: bool, has_events: bool) -> str:
    if has_events:
        log.info("loss: cox, because the rows have events")
        return "cox"
    loss = "logistic" if len(labels) <= 2 else "multinomial" if are_texts else "squared"
    may_be_classes = loss == "squared" and len(labels) <= 100 and (labels % 1 == 0).all()
    hint = "; if they are classes, give --loss multinomial" if may_be_classes else ""
    log.info("loss: %s, because there are %s distinct labels%s", loss, _count(labels), hint)
    return loss


def _typical(vectors: RowVectors) -> float:
    """Return the median label, less its offset: unlike the mean, it is exact if all are equal."""
    labels, _, offsets, *_ = with_weight(vectors)
    return float(np.median(labels if offsets is None else labels - offsets))


def _count(labels: Array) -> str:
    return f"{len(labels):,}" if len(labels) <= MOST_CLASSES else f"over {MOST_CLASSES:,}"


def _named(label: float, texts: Sequence[str] | None) -> float | str:
    return texts[int(label)] if texts else float(label)


def _shown(label: float, texts: Sequence[str] | None) -> str:
    return f"{texts[int(label)]!r:.80}" if texts else f"{label:g}"


def _refuse_regression(texts: list[str], loss: str) -> NoReturn:
    examples = ", ".join(f"{text!r:.40}" for text in texts[:3])
    labels = f"the labels are {len(texts):,} texts, such as {examples}"
    raise DataError(f"{loss} loss needs numbers, but {labels}; give --loss logistic")


def _check_classes(classes: Array, loss: str, texts: Sequence[str] | None) -> None:
    if len(classes) == 1:
        label = _shown(classes[0], texts)
        raise DataError(
            f"every row has the label {label}: a single class cannot be fitted; "
            "add rows of another class"
        )
    most = MOST_CLASSES if (classes % 1 == 0).all() else _MOST_FRACTIONAL_CLASSES
    if len(classes) > most:
        raise DataError(
            f"{loss} loss needs classes, but there are {_count(classes)} distinct labels; "
            "for regression, give --loss squared"
        )
