"""Which method fits what the options ask for. Each is imported only when it is chosen."""

from dataclasses import fields
from typing import Any

from blitz_ooc.api.objective import Objective
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.method import Method, Need
from blitz_ooc.methods.blitz.loop import Blitz
from blitz_ooc.options import BASELINES, LOSSES, PENALTIES, CvOptions, FitOptions, PathOptions
from blitz_ooc.penalties.base.concave import Concave


def method_for(
    options: FitOptions, client: Any = None, objective: Objective | None = None, tall: bool = False
) -> Method:
    """Return the method, or refuse by name what it does not declare that it supports.

    Without the `objective`, only what the options themselves ask for is known.
    """
    needs = _needs(options, client, objective)
    if options.groups is not None:
        lacks = _lacks(_grouped(), needs, but=Need.CLUSTER)
        _refuse("--groups", lacks[:1], "; leave one of them out")
    name, kind = _choose(options, needs)
    if not kind.is_tiled and (tall or options.plan == "tall" or _needs_tall(options, client)):
        _refuse("--plan tall", _lacks_tall(options, needs, options.plan != "tall"))
        return _filled(_tall(options), options)
    if Need.CLUSTER in needs and Need.CLUSTER not in kind.supports:
        name = "--groups with --plan wide" if _has_groups(options) else name
        _refuse("a cluster", [name], "; fit in one process")
    if Need.KINKED_LOSS in needs and options.l1_ratio > 0:
        raise OptionError(
            f"--loss {options.loss} takes only an L2 penalty; give --l1-ratio 0 and --lambda"
        )
    if Need.COUPLED_CLASSES in needs and options.subsolver == "greedy":
        _refuse("--subsolver greedy", [needs[Need.COUPLED_CLASSES]])
    _refuse(name, _lacks(kind, needs))
    return _filled(kind, options)


def _needs_tall(options: FitOptions, client: Any) -> bool:
    """Return whether the plan is open, and only the tall one can do as the options ask."""
    return options.plan == "auto" and _has_groups(options) and bool(options.cluster_flag(client))


def may_be_tall(objective: Objective, client: Any, must: bool) -> bool:
    """Return whether the tall plan can stand in for the method that the options call for."""
    needs = _needs(options := objective.options, client, objective)
    is_blitz = _has_groups(options) or _choose(options, needs)[1] is Blitz
    return is_blitz and not _lacks_tall(options, needs, must)


def _lacks_tall(options: FitOptions, needs: dict[Need, str], must: bool) -> list[str]:
    """A cluster serves rows that no process could hold, whichever subsolver is asked for."""
    waived = Need.ANY_SUBSOLVER if must and Need.CLUSTER in needs else None
    return _lacks(_tall(options), needs, but=waived)


def _has_groups(options: FitOptions) -> bool:
    """Only the L1 term knows of groups."""
    return options.groups is not None and options.l1_ratio > 0


def _grouped() -> type[Method]:
    from blitz_ooc.methods.blitz.groups import GroupBlitz

    return GroupBlitz


def _tall(options: FitOptions) -> type[Method]:
    if _has_groups(options):
        from blitz_ooc.methods.tall.groups.loop import TallGroups

        return TallGroups
    from blitz_ooc.methods.tall.loop import TallBlitz

    return TallBlitz


def _needs(options: FitOptions, client: Any, objective: Objective | None) -> dict[Need, str]:
    """Return what the options ask of a method, each with the name that the user knows it by."""
    name, subsolver = objective.loss if objective else options.loss, options.subsolver
    loss, of_loss = LOSSES.get(name or ""), f"--loss {name}"
    is_kinked = loss is not None and loss.is_kinked
    of_penalty = f"--penalty {options.penalty}"
    cluster = options.cluster_flag(client)
    asks = [
        (Need.KINKED_LOSS if is_kinked else Need.SMOOTH_LOSS, of_loss, True),
        (Need.NO_ROW_SLOPE, of_loss, loss and not (is_kinked or loss.row_slope)),
        (Need.COUPLED_ROWS, of_loss, loss and loss.couples_rows),
        (Need.COUPLED_CLASSES, of_loss, loss and loss.couples_classes),
        (Need.OFFSETS, "offsets", objective and objective.vectors.offsets is not None),
        (Need.L2_TERM, f"--l1-ratio {options.l1_ratio:g}", options.l1_ratio < 1),
        (Need.NO_L1_TERM, "--l1-ratio 0", options.l1_ratio == 0),
        (Need.POSITIVE, "--positive", options.positive),
        (Need.BOUNDS, "--bounds", "bounds" in options.per_feature),
        (Need.FACTORS, "--penalty-factors", options.penalty_factors is not None),
        (Need.FREE_COLUMNS, "a penalty factor of 0", objective and len(objective.penalty.free_ids)),
        (Need.OTHER_PENALTY, of_penalty, options.penalty != FitOptions.penalty),
        (Need.CONCAVE, of_penalty, issubclass(PENALTIES[options.penalty], Concave)),
        (Need.RELAX, "--relax", options.relax),
        (Need.BASELINE, f"--solver {options.solver}", options.solver != FitOptions.solver),
        (Need.NEWTON, "--subsolver prox-newton", subsolver == "prox-newton"),
        (Need.FARSA, "--subsolver farsa", subsolver == "farsa"),
        (Need.COORDINATE_DESCENT, f"--subsolver {subsolver}", subsolver in ("cd", "greedy")),
        (Need.PATH, "path", type(options) is PathOptions),
        (Need.CV, "cv", type(options) is CvOptions),
        (Need.WARM_START, "--warm-start", options.warm_start is not None),
        (Need.CHECKPOINT, "--checkpoint", options.checkpoint is not None),
        (Need.CLUSTER, cluster or "", cluster),
    ]
    return {need: name for need, name, is_asked in asks if is_asked}


def _choose(options: FitOptions, needs: dict[Need, str]) -> tuple[str, type[Method]]:
    """Return a method, and the option that calls for it."""
    if _has_groups(options):
        return "--groups", _grouped()
    if Need.BASELINE in needs:
        return needs[Need.BASELINE], BASELINES[options.solver]
    if options.loss and LOSSES[options.loss].by_rows:
        from blitz_ooc.methods.svm.loop import Svm

        # What rows cannot do for a smooth loss, columns can.
        if Need.KINKED_LOSS in needs or (Need.NO_L1_TERM in needs and not _lacks(Svm, needs)):
            return f"--loss {options.loss}", Svm
    return "--solver blitz", Blitz


def _lacks(kind: type[Method], needs: dict[Need, str], but: Need | None = None) -> list[str]:
    met = kind.supports | but if but else kind.supports
    return [name for need, name in needs.items() if need not in met]


def _refuse(method: str, lacks: list[str], advice: str = "") -> None:
    if lacks:
        raise OptionError(
            f"{method} does not support {', nor '.join(dict.fromkeys(lacks))}{advice}"
        )


def _filled(kind: type[Method], options: FitOptions) -> Method:
    return kind(**{each.name: getattr(options, each.name) for each in fields(kind)})
