"""What the plots share."""

from collections.abc import Iterable
from typing import Any

from matplotlib import pyplot as plt
from torch import Tensor

from r2bo._lab.campaign import Campaign
from r2bo._support import checks
from r2bo._support.checks import ArrayLike


def host(
    name: str, value: ArrayLike, shape: str, ndim: int | tuple[int, ...], **options: bool
) -> Tensor:
    return checks.tensor(name, value, shape, ndim, **options).double().cpu()


def check_campaign(campaign: Any) -> Campaign:
    if not isinstance(campaign, Campaign):
        raise TypeError(f"campaign must be a Campaign, got a {type(campaign).__name__}")
    return campaign


def labels_of(names: Iterable[str]) -> list[str]:
    """Return a campaign's names so that matplotlib reads no dollar sign as mathematics."""
    return [name.replace("$", r"\$") for name in names]


def new_axes() -> Any:
    return plt.figure(layout="constrained").add_subplot()
