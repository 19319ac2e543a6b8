"""A built-in scalarization, laid out for the fused kernel."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from r2bo import scalarizations as s

# The families of levels, for table entries a_j and rescaled objectives y.
VOLUME = 0  # min_m a_jm y_m, scored by its Mth power
CHEBYSHEV = 1  # min_m a_jm y_m
AUGMENTED = 2  # min_m a_jm y_m + gamma sum_m a_jm (y_m + origin_m)
OFFSET = 3  # min_m (y_m - a_jm)
DISTANCE = 4  # -||a_j - y||_p
SHORTFALL = 5  # -||max(a_j - y, 0)||_p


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
    order: np.ndarray  # sets x J: the flat index of the parameter at each place in the table

    def places(self, H: int) -> np.ndarray:
        """Return `H x J` flat indices into a table of levels, in the kernel's order."""
        sets, J = self.order.shape
        return self.order if sets == H else self.order + J * np.arange(H)[:, None]


def family_of(scalarization: nn.Module) -> int | None:
    """Return a scalarization's family, or `None`. A subclass may compute anything."""
    kind = type(scalarization)
    if isinstance(scalarization, s.HypervolumeScalarization) and kind is s.HypervolumeScalarization:
        return VOLUME if len(scalarization.ref_point) == 1 else None
    if kind in (s.ChebyshevScalarization, s.AugmentedChebyshevScalarization):
        if len(scalarization.get_buffer("ideal_point")) == 1:
            return CHEBYSHEV if kind is s.ChebyshevScalarization else AUGMENTED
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
    elif family in (CHEBYSHEV, AUGMENTED):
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

    table = table.reshape(-1, *table.shape[-2:])
    from r2bo._kernels.ordering import arrange

    sets, J, M = table.shape
    blocks = aligned((sets, -(-J // lanes), M, lanes), 0.0)
    # Reciprocal directions and weights are compared by their ratios, and targets by differences.
    order = arrange(np.array(table.transpose(0, 2, 1), order="C"), family < OFFSET, blocks)
    return Layout(form, blocks, frame, order)


def aligned(shape: tuple[int, ...], fill: float) -> np.ndarray:
    """Allocate on a cache-line boundary, so that no vector load straddles two lines."""
    size = math.prod(shape)
    space = np.full(size + 8, fill)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + size].reshape(shape)
