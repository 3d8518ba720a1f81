"""The penalty of a fit that follows the L1 fit, and depends on its weights."""

from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.penalties.base.separable import SeparableTerms


@dataclass(frozen=True, eq=False)
class Stage:
    """The columns with these ascending `ids` keep only a share of their L1 term.

    If it `is_relaxed`, they have no penalty at all, and no other column may take a weight.
    """

    ids: Array
    shares: Array  # A row for each output.
    is_relaxed: bool = False

    @property
    def free_ids(self) -> Array:
        """The ids of the columns that have lost their L1 term in some output."""
        return np.asarray(self.ids[(self.shares == 0).any(axis=0)])

    def shares_of(self, ids: Array) -> Array:
        """Return the shares of any ascending ids."""
        shares = np.full((len(self.shares), len(ids)), np.inf if self.is_relaxed else 1.0)
        here, own = positions_of(ids, self.ids)
        shares[:, here] = self.shares[:, own]
        return shares

    def applied_to(self, terms: SeparableTerms, ids: Array) -> SeparableTerms:
        """Return the `terms` of these columns, in every output, as they are at this stage."""
        shares = self.shares_of(ids).ravel()
        is_usable = terms.usable & np.isfinite(shares)
        l1 = np.multiply(terms.l1, shares, np.full(len(shares), np.inf), where=is_usable)
        return replace(terms.kinks() if self.is_relaxed else terms, l1=l1)
