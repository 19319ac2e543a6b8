"""A built-in scalarization, laid out for the fused kernel."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from r2bo import scalarizations as s

# The families of levels, for table entries a_j and rescaled objectives y.
VOLUME = 0  # min_m a_jm y_m, scored by its Mth power
CHEBYSHEV = 1  # min_m a_jm y_m + gamma sum_m a_jm (y_m + origin_m)
OFFSET = 2  # min_m (y_m - a_jm)
DISTANCE = 3  # -||a_j - y||_p
SHORTFALL = 4  # -||max(a_j - y, 0)||_p


class Form(NamedTuple):
    """The constants of a family."""

    family: int
    gamma: float = 0.0
    p: float = 2.0
    q: float = 1.0
    radius: float = 1.0


class Layout(NamedTuple):
    form: Form
    table: np.ndarray  # sets x blocks x M x lanes
    frame: np.ndarray  # 3 x M: y = (objective - frame[0]) * frame[1], and origin = frame[2]
    order: np.ndarray  # sets x J: the parameter at each place in the table


def family_of(scalarization: nn.Module) -> int | None:
    """Return the kernel's family for a scalarization, or `None`. A subclass may compute anything."""
    kind = type(scalarization)
    if isinstance(scalarization, s.HypervolumeScalarization) and kind is s.HypervolumeScalarization:
        return VOLUME if len(scalarization.ref_point) == 1 else None
    if kind in (s.ChebyshevScalarization, s.AugmentedChebyshevScalarization):
        if len(scalarization.get_buffer("ideal_point")) == 1:
            return CHEBYSHEV
        one_weight = len(scalarization.get_buffer("weights")) == 1
        return OFFSET if one_weight and kind is s.ChebyshevScalarization else None
    if kind in (s.IGDScalarization, s.IGDPlusScalarization) and scalarization.p != math.inf:
        return DISTANCE if kind is s.IGDScalarization else SHORTFALL
    return None


def lay_out(scalarization: nn.Module, offset: Tensor, scale: Tensor, lanes: int) -> Layout:
    """Lay out a scalarization of `(objective - offset) / scale`."""
    family = family_of(scalarization)
    assert family is not None
    values = {name: value.double().numpy() for name, value in scalarization.named_buffers()}
    origin, weight = np.zeros(len(scale)), np.ones(len(scale))
    if family == VOLUME:
        table, origin = 1 / values["directions"], values["ref_point"][0]
    elif family == CHEBYSHEV:
        table, origin = values["weights"], values["ideal_point"][0]
    elif family == OFFSET:
        weight = values["weights"][0]
        table = values["ideal_point"] * weight
    else:
        table = values["targets"]
    constants = {"gamma": "gamma", "p": "p", "q": "q", "radius": "_radius"}
    form = Form(
        family,
        **{
            k: float(getattr(scalarization, v))
            for k, v in constants.items()
            if hasattr(scalarization, v)
        },
    )
    frame = np.stack([offset.numpy() + scale.numpy() * origin, weight / scale.numpy(), origin])

    # Neighbours in a block improve together, so more blocks can be skipped whole.
    columns = np.moveaxis(table.reshape(-1, *table.shape[-2:]), -1, 0)  # M x sets x J
    M, sets, J = columns.shape
    low = columns.min(0)
    key = np.zeros((sets, J))
    for m in range(1, M):
        key[columns[m] == low] = m
    following = np.take_along_axis(columns, (key.astype(np.intp)[None] + 1) % M, 0)[0]
    order = np.argsort(key + np.arctan(following - low) / 2, axis=-1)
    padded = np.pad(order, ((0, 0), (0, -J % lanes)), mode="edge") + J * np.arange(sets)[:, None]
    blocks = columns.reshape(M, -1).take(padded.reshape(sets, -1, lanes), axis=1)
    return Layout(form, aligned(blocks.transpose(1, 2, 0, 3)), frame, order)


def aligned(values: np.ndarray) -> np.ndarray:
    """Copy to a cache-line boundary, so that no vector load straddles two lines."""
    space = np.empty(values.size + 8)
    start = -space.ctypes.data % 64 // 8
    result = space[start : start + values.size].reshape(values.shape)
    result[...] = values
    return result
