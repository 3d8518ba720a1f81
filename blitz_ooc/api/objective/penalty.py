"""From options and side files to the penalty."""

from blitz_ooc.columns import ColumnSource
from blitz_ooc.errors import DataError
from blitz_ooc.options import PENALTIES, FitOptions
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.penalties.base.penalty import Penalty
from blitz_ooc.runtime.memory import Budget


def penalty_of(options: FitOptions, source: ColumnSource) -> Penalty:
    """Read the side files that the options name."""
    factors = groups = None
    if options.groups is not None:
        from blitz_ooc.readers.side_files.groups import read_groups

        groups = Groups(*read_groups(options.groups, Budget(options.mem)))
    if options.penalty_factors is not None:
        from blitz_ooc.readers.side_files.pairs import read_pairs

        ids, values = factors = read_pairs(options.penalty_factors, Budget(options.mem))
        if (values < 0).any():
            raise DataError(
                f"{options.penalty_factors}: the factor of feature {ids[values.argmin()]} is "
                "negative; give 0 or more"
            )
    kind: type[Penalty] = PENALTIES[options.penalty]
    return kind(
        options.l1_ratio, options.standardize, options.intercept, options.positive,
        options.min_count, factors, groups,
    )  # fmt: skip
