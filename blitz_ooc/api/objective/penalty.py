"""From options and side files to the penalty."""

from typing import Any

from blitz_ooc.columns import ColumnSource
from blitz_ooc.options import PENALTIES, FitOptions
from blitz_ooc.options.fitting import BY_COLUMN
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.penalties.base.penalty import Penalty
from blitz_ooc.runtime.memory import Budget


def penalty_of(options: FitOptions, source: ColumnSource) -> Penalty:
    """Read the side files that the options name."""
    kind: type[Penalty] = PENALTIES[options.penalty]
    own = _tables(options, source) if options.per_feature else {}
    if options.concavity is not None:
        own["concavity"] = options.concavity
    return kind(
        options.l1_ratio, options.standardize, options.intercept, options.positive,
        options.min_count, **own,
    )  # fmt: skip


def _tables(options: FitOptions, source: ColumnSource) -> dict[str, Any]:
    from blitz_ooc.api.objective.features import column_groups, finder_of
    from blitz_ooc.readers.side_files.groups import read_groups
    from blitz_ooc.readers.side_files.pairs import read_bounds, read_factors

    given, budget, find = options.per_feature, Budget(options.mem), finder_of(source)
    factors = bounds = groups = None
    if path := given.get("penalty_factors"):
        factors = read_factors(path, budget, find)
    if path := given.get("bounds"):
        bounds = read_bounds(path, budget, find)
    if path := given.get("groups"):
        runs = (
            column_groups(source, budget) if path == BY_COLUMN else read_groups(path, budget, find)
        )
        groups = Groups(*runs).with_factors(*factors) if factors else Groups(*runs)
    return {"factors": factors, "bounds": bounds, "groups": groups if options.l1_ratio else None}
