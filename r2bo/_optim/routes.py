"""Where the search of a function on an accelerator runs: there, or on a copy on the host.

A search makes thousands of small calls, each of which would wait for the device. The cached state
of an ordinary model is a few megabytes, and the host searches it in a fraction of a second.
"""

from typing import Any

import torch
from torch import Tensor

from r2bo._support.log import logger
from r2bo._support.modules import moved, replace

# The points of one pass times the entries of the GPs' cached matrices. It has not been measured on
# a GPU: `python -m benchmarks.speed --device cuda` does that.
MOST_ON_HOST = 2**32


def size_of(acqf: Any, num_points: int) -> int:
    return num_points * sum(gp.matrix.numel() for gp in acqf._state.posterior.plain.gps)


def routed(acqf: Any, num_points: int) -> Any:
    """Return the function, or a copy of it on the host, for a search that scores so many points."""
    state = acqf._state
    if state.pending.is_cpu or acqf._backend_name in ("torch", "triton"):
        return acqf
    if acqf._backend_name == "auto" and size_of(acqf, num_points) > MOST_ON_HOST:
        return acqf
    posterior = state.posterior.plain
    if len(posterior.gps) < len(posterior.parts):
        logger.info("r2bo searches on the device, since a part of the model is called there.")
        return acqf
    try:
        return _on_host(acqf)
    except Exception as error:  # a user's code may hold tensors that no module knows of
        logger.info("r2bo searches on the device, since a copy on the host failed: %r.", error)
        return acqf


@torch.no_grad()
def _on_host(acqf: Any) -> Any:
    """The user's model and objective stay where they are."""
    result = replace(acqf)
    result._improvement = moved(acqf._current(), Tensor.cpu, copies=True)
    result._baseline = result._state
    if acqf._baseline is not acqf._state:
        result._baseline = moved(acqf._baseline, Tensor.cpu, copies=True)
    if result._improvement.adjustment is not None:
        result.adjustment = result._improvement.adjustment
    result._improvement(result._state.front[:1, None])  # raises if a tensor was left behind
    return result
