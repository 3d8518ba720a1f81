"""How a fit ended, and what it cost."""

import math
from dataclasses import dataclass, fields
from typing import Any

_IF_SET = ("bytes_exchanged", "rounds", "gap_of")


@dataclass(frozen=True, kw_only=True)
class Report:
    """The certificate and the costs of one fit.

    It has the keys of the command's report, with `lambda_` for `lambda`. `status` is `converged`,
    `max_passes`, `max_seconds` or `stalled`. The defaults stand for figures that a model file does
    not record. If the objective is not convex, the gap proves nothing global, and `gap_of` says
    what it is the gap of.
    """

    status: str = "unknown"
    objective: float = math.nan
    duality_gap: float = math.nan
    relative_gap: float = math.nan
    lambda_: float = math.nan
    lambda_max: float | None = None
    n_nonzero: int = 0
    passes: int = 0
    bytes_read: int = 0
    peak_rss_bytes: int = 0
    seconds: float = math.nan
    solver: str = "blitz"
    bytes_exchanged: int | None = None
    rounds: int | None = None
    gap_of: str | None = None

    @property
    def converged(self) -> bool:
        """Whether the gap certifies the model to the tolerance asked for."""
        return self.status == "converged"

    def as_dict(self) -> dict[str, Any]:
        """Return the report as strict JSON holds it: a figure that is not finite is None."""
        figures = {field.name.rstrip("_"): getattr(self, field.name) for field in fields(self)}
        return {
            key: _plain(value)
            for key, value in figures.items()
            if value is not None or key not in _IF_SET
        }


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
