"""From options and side files to the penalty."""

from blitz_ooc.columns import ColumnSource
from blitz_ooc.options import PENALTIES, FitOptions
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.penalties.base.penalty import Penalty
from blitz_ooc.runtime.memory import Budget


def penalty_of(options: FitOptions, source: ColumnSource) -> Penalty:
    """Read the side files that the options name."""
    factors = groups = bounds = None
    if options.groups or options.penalty_factors or options.bounds:
        from blitz_ooc.api.objective.features import finder_of
        from blitz_ooc.readers.side_files.groups import read_groups
        from blitz_ooc.readers.side_files.pairs import read_bounds, read_factors

        budget, find = Budget(options.mem), finder_of(source)
        if options.groups is not None:
            groups = Groups(*read_groups(options.groups, budget, find))
        if options.penalty_factors is not None:
            factors = read_factors(options.penalty_factors, budget, find)
        if options.bounds is not None:
            bounds = read_bounds(options.bounds, budget, find)
    kind: type[Penalty] = PENALTIES[options.penalty]
    return kind(
        options.l1_ratio, options.standardize, options.intercept, options.positive,
        options.min_count, factors, groups, bounds,
    )  # fmt: skip
