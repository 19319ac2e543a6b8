"""The paper's two test problems that BoTorch lacks, from Tanabe and Ishibuchi's RE suite (2020).

As with BoTorch's own, they are minimized as written: pass `negate=True` to maximize.
"""

import torch
from botorch.test_functions.base import MultiObjectiveTestProblem
from torch import Tensor

__all__ = ["BulkCarrier", "RocketInjector"]

# Each monomial in the inputs a, h, o and t, with its coefficient in the three objectives.
_ROCKET = {
    "": (0.692, 0.153, 0.370),
    "a": (0.477, -0.322, -0.205),
    "h": (-0.687, 0.396, 0.0307),
    "o": (-0.080, 0.424, 0.108),
    "t": (-0.0650, 0.0226, 1.019),
    "aa": (-0.167, 0.175, -0.135),
    "ah": (-0.0129, 0.0185, 0.0141),
    "hh": (0.0796, -0.0701, 0.0998),
    "ao": (-0.0634, -0.251, 0.208),
    "ho": (-0.0257, 0.179, -0.0301),
    "oo": (0.0877, 0.0150, -0.226),
    "at": (-0.0521, 0.0134, 0.353),
    "ht": (0.00156, 0.0296, 0.0),
    "ot": (0.00198, 0.0752, -0.0497),
    "tt": (0.0184, 0.0192, -0.423),
    "aah": (0.0, 0.0, 0.202),
    "aao": (0.0, 0.0, -0.281),
    "ahh": (0.0, 0.0, -0.342),
    "hho": (0.0, 0.0, -0.245),
    "hoo": (0.0, 0.0, 0.281),
    "att": (0.0, 0.0, -0.184),
    "aho": (0.0, 0.0, -0.281),
}


class RocketInjector(MultiObjectiveTestProblem):
    """Three response surfaces of a rocket's injector (RE37; Vaidyanathan et al., 2003).

    A call maps `... x 4` points of the unit cube to `... x 3` scaled objectives: the temperature of
    the injector's face, the length of the combustion, and the temperature of the tip. The reference
    point is the one that the paper measures hypervolume from.

    Args:
        noise_std: The standard deviation of noise to add: one number, or one for each objective.
        negate: Return minus the objectives, so that they can be maximized.
        dtype: The precision of `bounds` and `ref_point`.

    Examples:
        >>> RocketInjector()(torch.zeros(4, dtype=torch.double)).tolist()
        [0.692, 0.153, 0.37]
    """

    dim = 4
    num_objectives = 3
    continuous_inds = list(range(4))
    _bounds = [(0.0, 1.0)] * 4
    _ref_point = [1.099, 1.3745, 1.251]

    def __init__(
        self,
        noise_std: float | list[float] | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
    ) -> None:
        super().__init__(noise_std=noise_std, negate=negate, dtype=dtype)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        terms = []
        for monomial in _ROCKET:
            columns = ["ahot".index(name) for name in monomial]
            terms.append(X[..., columns].prod(-1))
        return torch.stack(terms, -1) @ X.new_tensor(list(_ROCKET.values()))


class BulkCarrier(MultiObjectiveTestProblem):
    """The design of a cargo ship (RE42; Parsons and Scott, 2004).

    The inputs are length, beam, depth, draft, speed and block coefficient. The objectives are the
    transport cost, the light ship weight, minus the yearly cargo, and the constraints' violation.
    The suite multiplies by the speed where physics would divide, to get the days at sea. That
    makes the cargo negative, and is kept because the published results rest on it.

    Args:
        noise_std: The standard deviation of noise to add: one number, or one for each objective.
        negate: Return minus the objectives, so that they can be maximized.
        dtype: The precision of `bounds` and `ref_point`.
        stability: Count the suite's ninth constraint too, which the paper's runs left out.

    Examples:
        >>> ship = BulkCarrier(negate=True)
        >>> ship(ship.bounds).shape
        torch.Size([2, 4])
    """

    dim = 6
    num_objectives = 4
    continuous_inds = list(range(6))
    _bounds = [
        (150.0, 274.32),
        (20.0, 32.31),
        (13.0, 25.0),
        (10.0, 11.71),
        (14.0, 18.0),
        (0.63, 0.75),
    ]
    _ref_point = [-36.5, 21600.0, 33340.0, 16.5]

    def __init__(
        self,
        noise_std: float | list[float] | None = None,
        negate: bool = False,
        dtype: torch.dtype = torch.double,
        *,
        stability: bool = False,
    ) -> None:
        super().__init__(noise_std=noise_std, negate=negate, dtype=dtype)
        self.stability = stability

    def _evaluate_true(self, X: Tensor) -> Tensor:
        L, B, D, T, V, C = X.unbind(-1)
        displacement = 1.025 * L * B * T * C
        froude = 0.5144 * V / (9.8065 * L).sqrt()
        admiralty = (
            4977.06 * C**2
            - 8105.61 * C
            + 4456.51
            + froude * (-10847.2 * C**2 + 12817 * C - 6960.32)
        )
        power = displacement ** (2 / 3) * V**3 / admiralty
        steel = 0.034 * L**1.7 * B**0.7 * D**0.4 * C**0.5
        outfit = L**0.8 * B**0.6 * D**0.3 * C**0.1
        light = steel + outfit + 0.17 * power**0.9
        deadweight = displacement - light
        days = 5000 * V / 24
        fuel = 0.00456 * power + 0.2
        cargo = deadweight - fuel * (days + 5) - 2 * deadweight.sqrt()
        trips = 350 / (days + cargo / 4000 + 1)
        capital = 0.26 * (2000 * steel**0.85 + 3500 * outfit + 2400 * power**0.8)
        running = 40000 * deadweight**0.3
        voyages = trips * (105 * fuel * days + 6.3 * deadweight**0.8)
        cost = capital + running + voyages
        slack = [
            L / B - 6,
            15 - L / D,
            19 - L / T,
            0.45 * deadweight**0.31 - T,
            0.7 * D + 0.7 - T,
            500000 - deadweight,
            deadweight - 3000,
            0.32 - froude,
        ]
        if self.stability:
            slack.append(0.53 * T + (0.085 * C - 0.002) * B**2 / (T * C) - 1 - 0.52 * D - 0.07 * B)
        violation = (-torch.stack(slack)).clamp_min(0).sum(0)
        return torch.stack([cost / (cargo * trips), light, -cargo * trips, violation], -1)
