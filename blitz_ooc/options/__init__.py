"""Every option, declared once. The CLI, the config file and the API all read these classes.

A field's name is its keyword; its flag has dashes for underscores. This package imports
nothing heavy, because `--help` loads it.
"""

from blitz_ooc.options.fitting import (
    BASELINES,
    LOSSES,
    PENALTIES,
    SOLVERS,
    CvOptions,
    FitOptions,
    PathOptions,
)
from blitz_ooc.options.reading import (
    EXPORT_FORMATS,
    MISSING_RULES,
    CompactOptions,
    ConvertOptions,
    EvaluateOptions,
    PredictOptions,
    ReadOptions,
    TableOptions,
)
from blitz_ooc.options.resources import Resources

__all__ = [
    "BASELINES",
    "EXPORT_FORMATS",
    "LOSSES",
    "MISSING_RULES",
    "PENALTIES",
    "SOLVERS",
    "CompactOptions",
    "ConvertOptions",
    "CvOptions",
    "EvaluateOptions",
    "FitOptions",
    "PathOptions",
    "PredictOptions",
    "ReadOptions",
    "Resources",
    "TableOptions",
]
