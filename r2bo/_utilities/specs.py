"""The built-in utilities as plain JSON values: for saved runs, and for Ax's saved experiments.

Names and keys here are part of the saved format. They may be added to, and never changed.
"""

import math
from typing import Any

from torch import Tensor

from r2bo import scalarizations, weights
from r2bo._utilities.base import R2Utility, SampledUtility
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo._utilities.standard_r2 import StandardR2Utility
from r2bo._utilities.targets import D1Utility, IGDPlusUtility, IGDUtility

# Each class, with the attributes that are also its constructor's arguments.
_ARGUMENTS: dict[type, str] = {
    R2Utility: "scalarization bounds",
    HypervolumeUtility: "ref_point bounds num_samples",
    StandardR2Utility: "ideal_point weights gamma bounds num_samples",
    IGDUtility: "targets p q bounds",
    IGDPlusUtility: "targets p q bounds",
    D1Utility: "targets weights bounds",
    weights.UniformSimplex: "",
    weights.UniformSphere: "",
    weights.ImportanceWeights: "importances concentration",
    weights.PreferenceWeights: "better worse",
    weights.RankedWeights: "order",
    weights.RegionWeights: "start end",
    scalarizations.LinearScalarization: "weights",
    scalarizations.LpScalarization: "weights ideal_point p",
    scalarizations.ChebyshevScalarization: "weights ideal_point",
    scalarizations.AugmentedChebyshevScalarization: "weights ideal_point gamma",
    scalarizations.HypervolumeScalarization: "directions ref_point",
    scalarizations.IGDScalarization: "targets p q",
    scalarizations.IGDPlusScalarization: "targets p q",
    scalarizations.PBIScalarization: "weights ideal_point penalty",
}
_BY_NAME = {kind.__name__: kind for kind in _ARGUMENTS}


class NotBuiltIn(TypeError):
    """A user's own class, which cannot be rebuilt without running its code."""


def to_spec(value: Any) -> Any:
    """Describe numbers, tensors and built-in modules. NaN and infinity become strings."""
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, list):
        return [to_spec(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    if type(value) not in _ARGUMENTS:
        raise NotBuiltIn(
            f"utility must be made of r2bo's own classes to be saved, got a {type(value).__name__}"
        )
    spec = {name: to_spec(getattr(value, name)) for name in _ARGUMENTS[type(value)].split()}
    if isinstance(value, SampledUtility):
        spec |= {"seed": value._seed, "keep_seed": value.seed is not None}
    return {"class": type(value).__name__, **spec}


def from_spec(spec: Any) -> Any:
    if isinstance(spec, list):
        return [from_spec(item) for item in spec]
    if not isinstance(spec, dict):
        return float(spec) if isinstance(spec, str) else spec
    arguments = {}
    for name, value in spec.items():
        if name not in ("class", "keep_seed"):
            arguments[name] = from_spec(value)
    result = _BY_NAME[spec["class"]](**arguments)
    if not spec.get("keep_seed", True):
        result.seed = None
    return result
