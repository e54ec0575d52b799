"""The keys of the command's JSON, with their types. Those that a result may lack are declared apart."""

from __future__ import annotations

from typing import TypeAlias, TypedDict

Parameters: TypeAlias = "dict[str, float | list[float]]"
Settings: TypeAlias = "dict[str, object]"

Gap = TypedDict("Gap", {"sensor": "str | None", "from": str, "until": str, "steps": int})
Fault = TypedDict(
    "Fault",
    {"sensor": str, "kind": str, "from": str, "until": str, "readings": int, "set_aside": bool, "description": str},
)


class _OptionalDerived(TypedDict, total=False):
    velocity_m_s: list[float]
    is_map: bool
    intervals: dict[str, list[float] | list[list[float]]]
    rotation: Parameters


class Derived(_OptionalDerived):
    """A field in the data's own units."""

    range: float | None
    sd: float | None
    velocity: list[float]
    speed: float
    direction: float
    decay_time: float
    step: float
    length_unit: str
    time_unit: str


class Field(TypedDict):
    """One field of a model's sum."""

    name: str
    parameters: Parameters
    standard_errors: Parameters
    derived: Derived
    share: float
    step_share: float
    model: Settings


class Health(TypedDict):
    """How a model that is left running fares."""

    count: int
    rmse: float | None
    bias: float | None
    coverage90: float | None
    persistence_rmse: float | None
    skipped: list[str]
    joined: list[str]
    silent: list[str]


class _OptionalScores(TypedDict, total=False):
    variable: str
    uncorrected_rmse: float


class Scores(_OptionalScores):
    """The scores at one horizon."""

    horizon: int
    count: int
    rmse: float
    mae: float
    crps: float
    log_score: float
    coverage90: float
    persistence_rmse: float
    climatology_rmse: float


class _OptionalDifference(TypedDict, total=False):
    variable: str


class Difference(_OptionalDifference):
    """A model's scores less the first model's, each with the ends of its interval."""

    horizon: int
    rmse: list[float]
    crps: list[float]


class Asymmetry(TypedDict):
    """How much more a reading correlates with one upwind a step before than with one downwind, at one distance."""

    direction: float
    distance: float
    observed: float
    modelled: float


class _OptionalEntry(TypedDict, total=False):
    total: list[Scores]
    asymmetry: list[Asymmetry]


class Entry(_OptionalEntry):
    """One model of a comparison. Its `fit` has the keys of `FitKeys`."""

    name: str
    fit: Settings
    scores: list[Scores]
    aic: float | None
    clic: float | None
    seconds: float
    differences: list[Difference]


class FitKeys:
    """What a fit reports, as attributes. One that does not apply to a model raises `AttributeError`."""

    loglik: float
    loglik_se: float
    likelihood: str
    lags: int
    degrees_of_freedom: float
    aic: float
    bic: float
    clic: float
    pairs: int
    smoothing: dict[str, float]
    components: list[str]
    converged: bool
    parameters: Parameters
    standard_errors: Parameters
    gradient: Parameters
    coefficients: dict[str, float]
    coefficient_errors: dict[str, float]
    derived: Derived
    fields: list[Field]
    model: Settings
    choices: list[str]
    engine: str
    method: str
    observations: int
    steps: int
    replicates: int
    evaluations: int
    warnings: list[str]
    faulty_sensors: list[str]
    outliers: int
    faults: list[Fault]
    health: Health
    reading: list[str]
    notes: list[str]
