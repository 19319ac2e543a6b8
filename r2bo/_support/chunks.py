"""How much work a chain of elementwise torch operations takes at a time."""

from collections.abc import Callable

import torch
from torch import Tensor


def chunk_size(entries: int, device: torch.device) -> int:
    """Return how many items go in a chunk, if each adds `entries` to the largest intermediate.

    A GPU needs large chunks to be filled. On a CPU, the allocator gives large tensors back to the
    system, and the page faults of each new one cost several times its arithmetic.
    """
    most_entries = 2**18 if device.type == "cpu" else 2**25
    return max(1, most_entries // max(1, entries))


def in_chunks(function: Callable[[Tensor], Tensor], X: Tensor, entries: int) -> Tensor:
    """Map `b x q x D` batches to `b` values, if each adds `entries` to the largest intermediate."""
    size = max(1, 2**21 // entries)
    if len(X) == 0:
        return X.sum((1, 2))
    if len(X) <= size:
        return function(X)
    return torch.cat([function(part) for part in X.split(size)])
