"""The options of the commands that fit."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from blitz_ooc.declaration import as_path, flag_of, option
from blitz_ooc.errors import OptionError
from blitz_ooc.options.resources import ClusterOptions
from blitz_ooc.registry import Registry

LOSSES: Registry[Any] = Registry("blitz_ooc.losses", first=("logistic", "squared"))
PENALTIES: Registry[Any] = Registry("blitz_ooc.penalties")
BASELINES: Registry[Any] = Registry("blitz_ooc.methods.baselines")
SOLVERS = ("blitz", *BASELINES)
BY_COLUMN = "columns"
PER_FEATURE = ("groups", "penalty_factors", "bounds")


def _as_path_or_model(value: Any) -> Any:
    return value if hasattr(value, "outputs") else as_path(value)


def _as_groups(value: Any) -> str | Path:
    """A file of that name is given a folder, so that no model's record of it is ambiguous."""
    if isinstance(value, str) and value == BY_COLUMN:
        return value
    path = as_path(value)
    return path.absolute() if path == Path(BY_COLUMN) else path


@dataclass(frozen=True, kw_only=True)
class FitOptions(ClusterOptions):
    """The options of `fit`."""

    exclusive = (("lambda_", "lambda_ratio"), *ClusterOptions.exclusive)

    loss: str | None = option(
        None,
        "By default cox with events, logistic for two labels, multinomial for more texts, "
        "else squared.",
        choices=LOSSES,
        heading="Loss",
    )
    penalty: str = option("l1", "The kind of penalty.", choices=PENALTIES, heading="Penalty")
    concavity: float | None = option(
        None, "γ; by default 3 for mcp, 3.7 for scad. More is closer to l1."
    )
    relax: bool = option(False, "Fit the chosen features again, with no penalty.")
    lambda_: float | None = option(None, "The penalty's strength λ.", above=0)
    lambda_ratio: float | None = option(None, "λ as a share of λ_max; by default 0.01.", above=0)
    standardize: bool = option(True, "Scale each feature's penalty by its standard deviation.")
    intercept: bool = option(True, "Fit an unpenalised intercept.")
    l1_ratio: float = option(
        1.0, "The L1 share of the penalty; the rest is L2.", at_least=0, at_most=1
    )
    positive: bool = option(False, "Allow no negative weight.")
    bounds: Path | None = option(None, "Lines of 'feature lower upper', to bound the weights.")
    penalty_factors: Path | None = option(None, "Lines of 'feature factor'; 0 is no penalty.")
    groups: str | Path | None = option(
        None,
        "The group lasso: lines of 'feature group', or a group for each of the table's columns.",
        metavar=f"FILE|{BY_COLUMN}",
        check=_as_groups,
    )
    class_weight: str | None = option(
        None, "Give each class the same weight.", choices=("balanced",), heading="Loss"
    )
    min_count: int = option(1, "Drop features with fewer non-zeros.", at_least=0, heading="Penalty")
    huber_delta: float = option(
        1.0, "Where the Huber loss turns linear.", above=0, loss="huber", heading="Loss"
    )
    quantile: float = option(
        0.5, "The level of the quantile loss.", above=0, below=1, loss="quantile"
    )
    tweedie_power: float = option(
        1.5, "The power of the mean in Tweedie's variance.", above=1, below=2, loss="tweedie"
    )
    tol: float = option(
        1e-4,
        "Stop when the duality gap over the objective is at most this.",
        above=0,
        heading="Stopping",
    )
    max_passes: int | None = option(None, "Stop after this many passes over the data.", at_least=1)
    max_seconds: float | None = option(None, "Stop after this long.", at_least=0)
    solver: str = option("blitz", "Blitz, or a baseline.", choices=SOLVERS, heading="Method")
    plan: str = option(
        "auto",
        "Keep vectors over rows (wide), or nothing for each row (tall).",
        choices=("auto", "wide", "tall"),
    )
    step_size: float = option(0.1, "AdaRDA's step η.", above=0)
    subsolver: str = option(
        "auto", "Solver of subproblems.", choices=("auto", "prox-newton", "cd", "farsa", "greedy")
    )
    region: str = option("capsule", "Shape of the working-set region.", choices=("ball", "capsule"))
    greedy_rule: str = option("s", "Greedy selection: GS-s, GS-r or GS-q.", choices=("s", "r", "q"))
    greedy_search: str = option("exact", "How greedy descent searches.", choices=("exact", "hnsw"))
    warm_start: Any = option(
        None,
        "Start from this model.",
        metavar="MODEL",
        check=_as_path_or_model,
        accepts="Model | str | PathLike[str] | None",
        heading="Restarts and records",
    )
    checkpoint: Path | None = option(
        None, "Save to this folder after each pass; resume from it.", metavar="DIR"
    )
    trace: Path | None = option(None, "Write one JSON line for each progress event.")
    seed: int = option(0, "Seed of folds and shuffles.", at_least=0, heading="Method")

    def __post_init__(self) -> None:
        super().__post_init__()
        for each in fields(self):
            loss = each.metadata.get("loss", self.loss)
            if loss != self.loss and getattr(self, each.name) != each.default:
                raise OptionError(f"{flag_of(each.name)} has no effect without --loss {loss}")
        self._check_concavity()
        self._check_lambda()

    @property
    def per_feature(self) -> dict[str, str | Path]:
        """The options that were given, of those that say something of each feature."""
        return {name: value for name in PER_FEATURE if (value := getattr(self, name)) is not None}

    def parameters_of(self, loss: str) -> dict[str, Any]:
        """Return the options that are declared as this loss's own."""
        names = (each.name for each in fields(self) if each.metadata.get("loss") == loss)
        return {name: getattr(self, name) for name in names}

    def _check_concavity(self) -> None:
        if self.concavity is None:
            return
        if (least := PENALTIES[self.penalty].least_concavity) is None:
            raise OptionError("--concavity has no effect without --penalty mcp or scad")
        if self.concavity <= least:
            raise OptionError(
                f"--concavity must be above {least:g} for {self.penalty}, not {self.concavity:g}"
            )

    def _check_lambda(self) -> None:
        if self.l1_ratio == 0 and self.lambda_ is None:
            raise OptionError("--l1-ratio 0 has no λ_max to take a share of; give --lambda")


@dataclass(frozen=True, kw_only=True)
class PathOptions(FitOptions):
    """The options of `path`."""

    n_lambdas: int = option(20, "Number of λ values.", at_least=1, heading="Path")
    min_ratio: float = option(0.01, "The last λ, as a share of λ_max.", above=0, below=1)

    def _check_lambda(self) -> None:
        if self.lambda_ is not None or self.lambda_ratio is not None:
            raise OptionError(
                "a path has many values of λ; in place of --lambda or --lambda-ratio, "
                "give --min-ratio and --n-lambdas"
            )


@dataclass(frozen=True, kw_only=True)
class CvOptions(PathOptions):
    """The options of `cv`."""

    folds: int = option(5, "Number of folds.", at_least=2)
