"""The peers, and the search for the settings at which each is fastest.

Every trial of the search is kept in the work folder, so a later run costs a peer one timed solve.
"""

import json
import math
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import Any

from tools.benchmark.processes import BenchmarkError, Run, run, say
from tools.benchmark.workspace import HERE, Workspace

Settings = dict[str, Any]
GROUP_WIDTH = 16  # A group is this many consecutive feature ids.
ROUNDS = 5
_TIGHTEST = 1e-13
_NEAR = 0.15  # Above this share of λ_max, fewer warm starts may be faster.


@dataclass(frozen=True)
class Target:
    """A problem, and the objectives that a peer must come within `tol` of.

    As with our relative gap, an excess is a share of the objective's height over `floor`.
    """

    name: str
    data: str
    loss: str
    penalty: str
    lambdas: Sequence[float]
    lambda_max: float | None
    objectives: Sequence[float]
    tol: float
    floor: float = 0.0
    folds: int = 0  # For each, a race also solves the path without that fold's rows.
    is_dense: bool = False
    is_unknown: bool = False  # Whether no settings are known to suit the data, so all are tried.

    def suboptimality(self, objectives: Sequence[float]) -> float:
        """Return the worst relative excess of these objectives."""
        pairs = zip(objectives, self.objectives, strict=True)
        excesses = [(a - b) / (b - self.floor) for a, b in pairs]
        return math.inf if any(map(math.isnan, excesses)) else max(excesses)


@dataclass(frozen=True)
class Peer:
    """A solver, with the settings to try on each kind of problem. A search starts at `tol`.

    Settings for dense data, where a peer has them, take the place of its others.
    """

    environment: str
    variants: Mapping[str, Sequence[Settings]]
    lacks: Sequence[str] = ()  # Losses of a race that it is entered for, but does not offer.


_LEAD_IN = [{"lead_in": 6, "tol": 1e-7}]  # With none, adelie is much slower on `reviews`.
_SHORT_LEAD_INS = [{"lead_in": 1, "tol": 1e-8}, {"lead_in": 3, "tol": 1e-8}]
_PROX_NEWTON = {"solver": "ProxNewton", "tol": 1e-5}
PEERS = {
    "glum": Peer(
        "glum",
        {
            **dict.fromkeys(("l1 logistic", "l1 squared", "l1 poisson"), ({"tol": 1e-4},)),
            # Given dense data as a sparse matrix, it runs for minutes.
            "l1 logistic, dense": [{"tol": 1e-4, "layout": "dense"}],
        },
        lacks=("multinomial", "cox"),
    ),
    "adelie": Peer(
        "adelie",
        {
            **dict.fromkeys(("l1 logistic", "l1 squared"), _LEAD_IN),
            **dict.fromkeys(("groups logistic", "groups squared"), (_LEAD_IN[0] | {"tol": 1e-8},)),
            **dict.fromkeys(("l1 logistic, near λ_max", "l1 squared, near λ_max"), _SHORT_LEAD_INS),
            "l1 logistic, dense": [
                *({"lead_in": lead_in, "tol": 1e-9, "layout": "dense"} for lead_in in (0, 6)),
                *_LEAD_IN,
            ],
            "l1 logistic path": [{"lead_in": 0, "tol": 1e-6}],
            "l1 poisson": [{"lead_in": 6, "tol": 1e-8}],
            "l1 multinomial": [{"lead_in": 3, "tol": 1e-6}],
            "l1 cox": _LEAD_IN,  # Its intercept changes no Cox loss, and costs no time.
        },
    ),
    "skglm": Peer(
        "skglm",
        {
            "l1 logistic": [_PROX_NEWTON],
            "l1 logistic, dense": [_PROX_NEWTON | {"layout": "dense"}, _PROX_NEWTON],
            "l1 squared": [{"solver": "AndersonCD", "tol": 1e-4}],
            "groups squared": [{"solver": "GroupBCD", "tol": 1e-4}],
            "l1 poisson": [{"solver": "ProxNewton", "tol": 1e-4}],
            "l1 cox": [{"solver": "ProxNewton", "tol": 1e-4}],
        },
        lacks=("multinomial",),
    ),
    "liblinear": Peer(
        "skglm",
        {
            "l1 logistic": [{"solver": 6, "tol": 1e-3}],
            "l2 hinge": [{"solver": 3, "tol": 0.1}],
            "l2 squared-hinge": [{"solver": 1, "tol": 0.1}, {"solver": 2, "tol": 1e-3}],
        },
    ),
    "celer": Peer("skglm", {"l1 squared": [{"tol": 1e-4}]}),  # Its logistic loss has no intercept.
    "scikit-learn": Peer("skglm", dict.fromkeys(("l1 logistic", "l1 squared"), ({"tol": 1e-4},))),
    "vw": Peer("tables", {}),  # It runs only on raw tables, at settings fixed there.
}


@dataclass(frozen=True)
class Trial:
    """One solve of the search, on one core. If the cap ended it, its suboptimality is infinite."""

    settings: Settings
    cpu_seconds: float
    suboptimality: float
    failure: str | None = None  # Why it could not solve at all.


@dataclass(frozen=True)
class Outcome:
    """How a peer did. If it has not `arrived`, it needs more than `seconds`."""

    peer: str
    arrived: bool
    seconds: float | None
    peak_rss: int | None
    note: str


def search(space: Workspace, target: Target) -> dict[str, list[Trial]]:
    """Return the trials of each chosen peer that can solve the problem."""
    target = replace(target, folds=0)
    found: dict[str, list[Trial]] = {}
    budget = space.cap * space.threads  # The most work that all cores could do within the cap.
    for peer in space.peers:
        for variant in _variants(PEERS[peer], target):
            found.setdefault(peer, []).extend(_search(space, target, peer, variant, budget))
            if best := _best(target, found[peer]):
                budget = min(budget, space.cap_multiple * best.cpu_seconds + 1)
    return found


def race(
    space: Workspace,
    target: Target,
    trials: Mapping[str, list[Trial]],
    our_turn: Callable[[], object] = lambda: None,
) -> Iterator[Outcome]:
    """Time the peers on every core, in rounds that begin with our turn.

    All run in the first round, the fastest of the search first. A peer that is stopped or falls
    short runs no more, and nor does one that is not among the `fastest`.
    """
    entries = {peer: entry for peer, own in trials.items() if (entry := _entry(target, own))}
    order = sorted(entries, key=lambda peer: _rank(target, entries[peer]))
    heats: dict[str, list[Outcome]] = {peer: [] for peer in order}
    for _ in range(ROUNDS):
        our_turn()
        cap, times = space.cap, {}
        for peer in order:
            heats[peer].append(heat := _heat(space, target, peer, entries[peer].settings, cap))
            if heat.arrived and heat.seconds:
                cap, times[peer] = min(cap, space.cap_after(heat.seconds)), heat.seconds
        order = sorted(times, key=times.__getitem__)[: space.fastest]
    for own in heats.values():
        note = f"{own[-1].note}; {len(own)} of {ROUNDS} rounds"
        yield replace(own[-1], seconds=median(heat.seconds or 0 for heat in own), note=note)
    for peer in (peer for peer in trials if peer not in entries):
        note = f"failed: {trials[peer][0].failure}" if trials[peer] else "not run"
        yield Outcome(peer, False, None, None, note)
    for peer in (peer for peer in space.peers if target.loss in PEERS[peer].lacks):
        yield Outcome(peer, False, None, None, f"has no {target.loss} loss")


def _variants(peer: Peer, target: Target) -> Sequence[Settings]:
    kind = f"{target.penalty} {target.loss}" + " path" * (len(target.lambdas) > 1)
    if target.is_dense and (dense := peer.variants.get(f"{kind}, dense")):
        return dense
    is_near = target.lambdas[-1] > _NEAR * (target.lambda_max or math.inf)
    kinds = [kind] + [f"{kind}, near λ_max"] * (is_near or target.is_unknown)
    variants = [variant for each in kinds for variant in peer.variants.get(each, ())]
    if target.is_dense and target.loss == "squared":  # Every peer of this loss takes an array.
        variants[:0] = (each | {"layout": "dense"} for each in list(variants))
    return variants


def _heat(space: Workspace, target: Target, peer: str, settings: Settings, cap: float) -> Outcome:
    say(f"{peer} on {target.name}")
    note = ", ".join(f"{key} {value}" for key, value in settings.items())
    result = _solve(space, target, peer, settings, "seconds", cap)
    if result.status:
        return Outcome(peer, False, cap, result.peak_rss, f"{note}; capped")
    seconds, excess = result.report["seconds"], target.suboptimality(result.report["objectives"])
    return Outcome(peer, excess <= target.tol, seconds, result.peak_rss, f"{note}; {excess:.0e}")


def _entry(target: Target, trials: Sequence[Trial]) -> Trial | None:
    """Return the best trial or, if none arrived, the loosest that may have on more cores."""
    ran = [trial for trial in trials if not trial.failure]
    stopped = (trial for trial in ran if trial.suboptimality == math.inf)
    return (
        _best(target, trials)
        or max(stopped, key=lambda trial: trial.settings["tol"], default=None)
        or min(ran, key=lambda trial: trial.suboptimality, default=None)
    )


def _rank(target: Target, trial: Trial) -> tuple[bool, float]:
    return trial.suboptimality > target.tol, trial.cpu_seconds


def _best(target: Target, trials: Sequence[Trial]) -> Trial | None:
    arrivals = (trial for trial in trials if trial.suboptimality <= target.tol)
    return min(arrivals, key=lambda trial: trial.cpu_seconds, default=None)


def _search(
    space: Workspace, target: Target, peer: str, first: Settings, budget: float
) -> list[Trial]:
    """Step by factors of ten to the loosest tolerance that is accurate enough, then refine it."""
    trials: dict[float, Trial] = {}

    def attempt(tol: float) -> bool:
        if trial := _trial(space, target, peer, first | {"tol": tol}, budget):
            trials[tol] = trial
        return tol in trials

    looser = target.tol / 1e-6 if target.penalty == "l1" else 1  # The first guesses are for 1e-6.
    tol, capped = _rounded(first["tol"] * looser), False
    while _TIGHTEST <= tol <= 1 and tol not in trials and attempt(tol):
        excess = trials[tol].suboptimality
        if trials[tol].failure or (capped and excess == math.inf):
            break
        capped = excess == math.inf
        tol = _rounded(tol * (10 if capped or excess <= target.tol else 0.1))
    while (between := _refinement(trials, target.tol)) and attempt(between):
        pass
    return list(trials.values())


def _refinement(trials: Mapping[float, Trial], aim: float) -> float | None:
    """Interpolate an untried tolerance that would just do, if it might save much time."""
    for low, high in pairwise(sorted(trials)):
        tight, loose = trials[low], trials[high]
        brackets = tight.suboptimality <= aim < loose.suboptimality < math.inf
        if brackets and tight.cpu_seconds >= 1.2 * loose.cpu_seconds:
            # A peer may end below a reference that is itself only within a tenth of the aim.
            excess = max(tight.suboptimality, aim / 100)
            share = math.log(0.85 * aim / excess) / math.log(loose.suboptimality / excess)
            guess = low * (high / low) ** share
            nearby = (_rounded(factor * guess) for factor in (1, 0.85, 0.7))
            if share > 0.25 and (tol := next((t for t in nearby if low < t < high), None)):
                return tol
    return None


def _rounded(tol: float) -> float:
    return float(f"{tol:.0e}")


def _trial(
    space: Workspace, target: Target, peer: str, settings: Settings, budget: float
) -> Trial | None:
    def solve() -> dict[str, Any]:
        result = _solve(space, target, peer, settings, "cpu_seconds", budget)
        return {"cpu_seconds": budget} if result.status else result.report

    name = f"trials/{target.name}/" + "-".join(map(str, (peer, *settings.values())))
    if space.no_search and not (space.folder / f"{name}.json").exists():
        return None
    try:
        found = space.remembered(name, solve)
    except BenchmarkError as error:  # It may install, or run, another time.
        say(str(error))
        found = {"cpu_seconds": 0, "failure": str(error).strip().splitlines()[-1][-100:]}
    excess = target.suboptimality(found["objectives"]) if "objectives" in found else math.inf
    if excess < -target.tol:
        raise BenchmarkError(f"{name} is {-excess:.0e} below the optimum; the objectives differ")
    return Trial(settings, found["cpu_seconds"], excess, found.get("failure"))


def _solve(
    space: Workspace, target: Target, peer: str, settings: Settings, clock: str, cap: float
) -> Run:
    # The search counts CPU time on one core, so it may share the machine with other work.
    threads = 1 if clock == "cpu_seconds" else space.threads
    job = vars(target) | {"peer": peer, "settings": settings, "clock": clock, "cap": cap}
    job |= {"matrix": str(space.matrix(target.data)), "threads": threads}
    job |= {"group_width": GROUP_WIDTH}
    return run(
        (space.python(PEERS[peer].environment), HERE / "peer_solve.py", json.dumps(job)),
        allowed=(0, -signal.SIGALRM, -signal.SIGPROF),
        variables={f"{pool}_NUM_THREADS": str(threads) for pool in ("OMP", "OPENBLAS", "NUMBA")},
    )
