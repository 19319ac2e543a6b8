"""What the docstrings of the four improvement classes share."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

# Each text is indented as in a class's docstring, and replaces the line that holds its name.
_SHARED = {
    "{gradients}": """
    The value has first derivatives in the points, and no others: none reach the reference point,
    the weights or the model's hyperparameters. `r2bo.reference` has slower classes that give those
    and second derivatives, and that take fantasy models.
    """,
    "{adjustment}": r"""
    The adjustment $A$ is given the posterior variance of each normalized objective at each point.
    That variance is conditioned on the pending points and on the earlier points of the batch, so a
    copy of one of those earns no second bonus. With constraints, the bonus is weighted by the
    probability of feasibility. A call maps `... x q x D` batches of points to their `...` values.
    """,
    "{first_arguments}": """
        model: A fitted BoTorch model. It is read now, so build a new function after refitting it.
        X_baseline: The `n x D` points that have been evaluated, in the units that the model takes.
            `Y_baseline` or `partitioning` may stand in its place.
        utility: What to improve, with its points in the units of the objectives. The default is the
            hypervolume.
    """,
    "{adjustment_arguments}": r"""
        adjustment: A callable from `b x q x D` points and their `b x q x M` variances to `b`
            non-negative values. The default is `VarianceAdjustment()`.
        weight: The paper's $\lambda_n$, usually from a schedule. Zero gives plain EUI.
    """,
    "{other_arguments}": """
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the baseline, and
            so is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        sampler: A BoTorch sampler. r2bo takes from it the number H of posterior samples, their
            seed, and whether they are Sobol or independent draws. The default is 128 Sobol samples.
        objective: A BoTorch objective that maps `... x outputs` samples to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` samples to `...` values, which are negative
            where a point is feasible. A model with constraint outputs also needs an `objective`.
            Where `fat` is `None`, a callable gives the probability of being feasible instead.
        eta: The temperature of the sigmoid that stands for each constraint, in that constraint's
            units. It is one number, or a tensor with one for each.
        X_pending: The `p x D` points whose results are awaited. A candidate earns only what it adds
            to them.
        prune_baseline: Leave out baseline points that are dominated in all samples. That saves time
            only for a model that r2bo cannot cache, and is otherwise ignored.
        cache_root: Ignored, since r2bo caches whatever it can.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.
        shared_parameters: Use the same J scalarization parameters in every posterior sample, as the
            paper does. By default each sample has its own, which lowers the variance.
        fused: `False` is short for `backend="torch"`.
        risk: BoTorch's `Expectation`, `VaR`, `CVaR` or `WorstCase`. It is taken after scalarizing,
            over the scenarios of the model's `InputPerturbation` or `AppendFeatures`.
        Y_baseline: The `k x M` objective values to improve on, taken as exact, as qEHVI does. They
            come after `objective` is applied, and must all be feasible. There may be none. As in
            qEHVI, the value then includes the gain of the pending points.
        partitioning: A BoTorch box decomposition, of which only the values and the reference point
            are read. It is short for `Y_baseline` and `ref_point`.
        backend: `"numba"` uses compiled CPU code where it applies, and r2bo's searches then copy
            the cached state of a model on a GPU to the host. `"auto"` does the same, but leaves
            large searches on the GPU. `"torch"` computes in plain torch, on the model's device.
            `"triton"` adds a fused GPU kernel to that, which has not yet run on a real GPU.
        **keywords: BoTorch's other keywords of qLogNEHVI and qLogNParEGO: `scalarization_weights`,
            `fat`, `incremental_nehvi`, `incremental` and `cache_pending` are used, and `tau_relu`,
            `tau_max`, `alpha`, `max_iep` and `marginalize_dim` are ignored.

    Attributes:
        utility: The utility, with all inferred parts set.
        ref_point: A copy of the utility's `M` reference point, or `None` if it has none.
        path: `"tuned"` if the posterior is cached, or `"general"` if a part of the model is sampled
            through its own `posterior`, which is slower. With an observed front and a model whose
            training points do not show D, it is `None` until the first call.
        path_reason: Why it is `"general"`, or `None`.

    Raises:
        TypeError: Unless exactly one of `X_baseline`, `Y_baseline` and `partitioning` is given.
        ValueError: If a shape does not fit the model, if both `utility` and `ref_point` are given,
            or if a size passes r2bo's limits.
    """,
}


def with_shared_docstring(kind: Class) -> Class:
    """Fill the shared texts into a class's docstring."""
    if kind.__doc__ is None:  # under python -OO
        return kind
    lines = kind.__doc__.splitlines()
    # Python 3.13 and later remove a docstring's indentation when they compile it.
    margin = "" if "    Args:" in lines else "    "
    filled = []
    for line in lines:
        if line.strip() in _SHARED:
            shared = _SHARED[line.strip()].splitlines()[1:-1]
            filled += [one.removeprefix(margin) for one in shared]
        else:
            filled.append(line)
    kind.__doc__ = "\n".join(filled)
    return kind
