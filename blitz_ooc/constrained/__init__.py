"""Blitz for general problems: a strongly convex function plus many constraints or piecewise terms.

Johnson and Guestrin, *Blitz: A Principled Meta-Algorithm for Scaling Sparse Optimization* (§2),
and *A Fast, Principled Working Set Algorithm for Exploiting Piecewise Linear Structure in Convex
Problems* (§2 to §5).
"""

from blitz_ooc.constrained.forms import Affine, Forms, Smooth, Spheres
from blitz_ooc.constrained.problem import Problem, StronglyConvex, squared_distance
from blitz_ooc.constrained.selection import Iterate, Screening, screen
from blitz_ooc.constrained.solver import Settings, blitz_steps, min_norm, minimize
from blitz_ooc.constrained.terms import Constraints, Curve, Line, Piecewise

__all__ = [
    "Affine",
    "Constraints",
    "Curve",
    "Forms",
    "Iterate",
    "Line",
    "Piecewise",
    "Problem",
    "Screening",
    "Settings",
    "Smooth",
    "Spheres",
    "StronglyConvex",
    "blitz_steps",
    "min_norm",
    "minimize",
    "screen",
    "squared_distance",
]
