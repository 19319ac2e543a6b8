"""The classes that `fit_model` returns. Pickles of a model hold these names."""

import math
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.sampling.pathwise import gen_kernel_features
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.utils import ChainedTransform, TensorTransform
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor, nn

from r2bo._support import transforms

__all__ = [
    "LogWarp",
    "NormalizeWithRadius",
    "PooledGP",
    "PooledLikelihood",
    "RadialGP",
    "RadialKernel",
    "WarpedModelList",
]


class NormalizeWithRadius(InputTransform, nn.Module):
    """An input transform to the unit cube that appends the squared distance from its middle.

    It maps `... x D` points to `... x (D + 1)`. With a `ScaleKernel` it gives the GP that
    `Normalize` gives with a `RadialKernel`. Models that earlier releases pickled hold it.

    Args:
        bounds: `2 x D` lower and upper inputs.
        columns: The inputs that the distance is taken over.

    Examples:
        >>> bounds = torch.tensor([[0.0, 0.0], [2.0, 4.0]])
        >>> NormalizeWithRadius(bounds, [0, 1])(torch.tensor([[1.0, 2.0]]))
        tensor([[0.5000, 0.5000, 0.0000]])
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    frame: Tensor
    offset: Tensor
    coefficient: Tensor

    def __init__(self, bounds: Tensor, columns: list[int]) -> None:
        nn.Module.__init__(self)
        lower, upper = bounds
        self.register_buffer("frame", transforms.radius_frame(bounds, columns))
        self.register_buffer("offset", nn.functional.pad(lower, (0, 1))[None])
        self.register_buffer("coefficient", nn.functional.pad(upper - lower, (0, 1), value=1)[None])

    def transform(self, X: Tensor) -> Tensor:
        radius = transforms.radius(X, self.frame)[0]
        return (torch.cat([X, radius], -1) - self.offset) / self.coefficient

    def untransform(self, X: Tensor) -> Tensor:
        return (self.offset + X * self.coefficient)[..., :-1]


class RadialKernel(ScaleKernel):
    """A `ScaleKernel` that gives points one more input: their squared distance from the middle.

    That input lets a GP learn from all the others together whether the faces of the unit cube are
    good or poor. Its arguments are those of `ScaleKernel`, whose base kernel takes D + 1 inputs.

    Examples:
        >>> from gpytorch.kernels import RBFKernel
        >>> RadialKernel(RBFKernel(ard_num_dims=3))(torch.rand(5, 2)).shape
        torch.Size([5, 5])
    """

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Any:
        return super().forward(transforms.with_radius(x1), transforms.with_radius(x2), **options)


class _WithRadius(TensorTransform):
    def forward(self, values: Tensor) -> Tensor:
        return transforms.with_radius(values)


@GenKernelFeatures.register(RadialKernel)
def _radial_features(kernel: RadialKernel, *, num_inputs: int, **options: Any) -> Any:
    """Return the random features of BoTorch's pathwise sampling."""
    generate = GenKernelFeatures.dispatch(ScaleKernel)
    features = generate(kernel, num_inputs=num_inputs + 1, **options)
    features.input_transform = ChainedTransform(features.input_transform, _WithRadius())
    return features


class RadialGP(SingleTaskGP):
    """A `SingleTaskGP` with a `RadialKernel`, or whose input transform is a `NormalizeWithRadius`.

    `fit_model` returns it for three or more inputs, with that kernel. Its arguments are those of
    `SingleTaskGP`.

    Examples:
        >>> import r2bo
        >>> X = torch.rand(9, 3, dtype=torch.double)
        >>> type(r2bo.fit_model(X, X[:, :1], [[0] * 3, [1] * 3])).__name__
        'RadialGP'
    """

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A `state_dict` of an earlier release has the radius in its input transform."""
        start = f"{prefix}input_transform."
        if isinstance(self.covar_module, RadialKernel) and f"{start}frame" in state_dict:
            del state_dict[f"{start}frame"]
            for name in ("offset", "coefficient"):
                state_dict[f"{start}_{name}"] = state_dict.pop(f"{start}{name}")[..., :-1]
        super()._load_from_state_dict(state_dict, prefix, *rest)


@DrawKernelFeaturePaths.register(RadialGP)
def _prior_paths(model: RadialGP, map_generator: Any = gen_kernel_features, **options: Any) -> Any:
    """BoTorch's pathwise sampling sizes its features for the inputs before their transform."""
    added = int(isinstance(getattr(model, "input_transform", None), NormalizeWithRadius))

    def features(num_inputs: int, **others: Any) -> Any:
        return map_generator(num_inputs=num_inputs + added, **others)

    return DrawKernelFeaturePaths.dispatch(SingleTaskGP)(model, map_generator=features, **options)


class PooledLikelihood(FixedNoiseGaussianLikelihood):
    """The likelihood of training values that are means of several runs.

    Its `noise`, which BoTorch gives to new observations, is still that of a single run.

    Args:
        pooled: The `n` noise variances of the means, in standardized units.
        single: The noise variance of one run, as a tensor of no dimensions.

    Examples:
        >>> PooledLikelihood(torch.tensor([0.25, 0.5]), torch.tensor(1.0)).noise
        tensor([1., 1.])
    """

    single: Tensor

    def __init__(self, pooled: Tensor, single: Tensor) -> None:
        super().__init__(torch.ones_like(pooled))
        self.noise_covar.noise = pooled  # past GPyTorch's lower limit
        self.register_buffer("single", single)

    @property
    def noise(self) -> Tensor:
        return self.single.expand_as(self.noise_covar.noise)


class PooledGP(RadialGP):
    """A `SingleTaskGP` with a `PooledLikelihood`.

    `fit_model` returns it for more than 512 results. Its arguments are those of `SingleTaskGP`.
    Below three inputs it has no radius.

    Examples:
        >>> import r2bo
        >>> X = torch.rand(9, 3, dtype=torch.double)
        >>> X = X.repeat(60, 1)
        >>> type(r2bo.fit_model(X, X[:, :1], [[0] * 3, [1] * 3])).__name__
        'PooledGP'
    """

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **options: Any
    ) -> Any:
        noise = self.likelihood.single.expand(*X.shape[:-1], 1) if noise is None else noise
        return super().condition_on_observations(X, Y, noise=noise, **options)


class LogWarp(OutcomeTransform):
    r"""An outcome transform that takes a shifted logarithm, and then standardizes.

    $$z = \frac{1}{\text{scale}} \left( \frac{\log(1 + v (e^t - 1))}{t} - \text{shift} \right)$$

    Here $v$ is a value's place between `low` (0) and `high` (1). Outside those it goes on linearly.

    Args:
        low: The least value seen, in the output's units.
        high: The greatest.
        t: The strength, which is not zero. A positive one spreads out the low values.
        shift: The mean of the warped values.
        scale: Their standard deviation.

    Examples:
        >>> LogWarp(0, 99, math.log(100), 0, 1)(torch.tensor([[9.0]]))[0]
        tensor([[0.5000]])
    """

    def __init__(self, low: float, high: float, t: float, shift: float, scale: float) -> None:
        super().__init__()
        self.low = low
        self.high = high
        self.t = t
        self.shift = shift
        self.scale = scale

    def get_extra_state(self) -> Tensor:
        """Put the five numbers in `state_dict`. As floats, they keep their precision in `to`."""
        numbers = self.low, self.high, self.t, self.shift, self.scale
        return torch.tensor(numbers, dtype=torch.double, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.low, self.high, self.t, self.shift, self.scale = state.tolist()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A `state_dict` of an earlier release has no warp, and leaves this one as it is."""
        current = {f"{prefix}_extra_state": self.get_extra_state()}
        super()._load_from_state_dict(current | state_dict, prefix, *rest)

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        Z, slope = transforms.warp(Y, self.low, self.high, self.t, torch)
        noise = None if Yvar is None else Yvar * (slope / self.scale) ** 2
        return (Z - self.shift) / self.scale, noise

    @property
    def unit(self) -> float:
        """The factor of the exponential in the inverse."""
        return (self.high - self.low) / math.expm1(self.t)

    @property
    def constants(self) -> tuple[float, ...]:
        """What the compiled `unwarp` takes. The last is the exponential term at its largest."""
        most = self.unit * math.exp(max(self.t, 0))
        return self.low, self.unit, self.t, self.shift, self.scale, most

    def inverse(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values and their slopes."""
        Z = self.shift + self.scale * Z
        inside = Z.clip(0, 1)
        unit = self.unit
        grown = unit * (self.t * inside).exp()
        slope = self.t * grown
        return (self.low - unit) + grown + slope * (Z - inside), slope * self.scale

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        values, slope = self.inverse(Y)
        return values, None if Yvar is None else Yvar * slope**2

    def untransform_posterior(self, posterior: Any, X: Tensor | None = None) -> Any:
        return _mapped(posterior, lambda Z: self.inverse(Z)[0])

    def subset_output(self, idcs: list[int]) -> "LogWarp":
        return self


def _mapped(posterior: Any, function: Any) -> TransformedPosterior:
    """Return the posterior of a function of each entry, with its moments by quadrature."""

    def moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        nodes, weights = transforms.quadrature(48, mean)
        shape = -1, *[1] * mean.ndim
        weights = weights.view(shape)
        values = function(mean + variance.sqrt() * nodes.view(shape))
        mapped_mean = (weights * values).sum(0)
        return mapped_mean, (weights * (values - mapped_mean).square()).sum(0)

    return TransformedPosterior(
        posterior=posterior,
        sample_transform=function,
        mean_transform=lambda mean, variance: moments(mean, variance)[0],
        variance_transform=lambda mean, variance: moments(mean, variance)[1],
    )


def _joined(parts: list[Any], models: list[Any]) -> Any:
    """Return the posteriors of some models, of which some are warped, as one."""
    if len(parts) == 1:
        return parts[0]

    def untransform(Z: Tensor) -> Tensor:
        columns = []
        for model, z in zip(models, Z.unbind(-1), strict=True):
            transform = model.outcome_transform
            columns.append(transform.inverse(z)[0] if isinstance(transform, LogWarp) else z)
        return torch.stack(columns, -1)

    normals = [getattr(part, "_posterior", part).distribution for part in parts]
    joint = MultitaskMultivariateNormal.from_independent_mvns(normals)
    return _mapped(GPyTorchPosterior(joint), untransform)


class WarpedModelList(ModelListGP):
    """A `ModelListGP` whose warped outputs still have one joint posterior.

    `fit_model` returns it for two or more outputs, and any of BoTorch's samplers takes its
    posterior. Its arguments are those of `ModelListGP`.

    Examples:
        >>> import r2bo
        >>> X = torch.rand(9, 3, dtype=torch.double)
        >>> model = r2bo.fit_model(X, (5 * X).exp(), [[0] * 3, [1] * 3])
        >>> model.posterior(X).rsample(torch.Size([4])).shape
        torch.Size([4, 9, 3])
    """

    _r2bo_goals: tuple[list[bool], int] = [], 0  # `fit_model`'s maximize and num_constraints

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        result = super().posterior(X, output_indices, observation_noise)
        if isinstance(result, PosteriorList):
            indices = output_indices or range(len(self.models))
            result = _joined(result.posteriors, [self.models[index] for index in indices])
            if isinstance(posterior_transform, ScalarizedPosteriorTransform):
                raise ValueError(
                    "posterior_transform needs a Gaussian posterior, got a warped one. Fit the "
                    "model with warp=False."
                )
        return result if posterior_transform is None else posterior_transform(result, X=X)

    def transform_inputs(self, X: Tensor) -> list[Tensor]:
        return _Transformed(super().transform_inputs(X))

    def condition_on_observations(
        self, X: Tensor | list[Tensor], Y: Tensor, noise: Tensor | None = None, **options: Any
    ) -> "WarpedModelList":
        """Return the model with further observations.

        Args:
            X: `... x k x D` points in your units: one tensor for all outputs, or a list with one
                for each. What `transform_inputs` has returned, as in BoTorch's entropy searches, is
                taken as it is.
            Y: Their `... x k x outputs` values.
            noise: The noise variances of those, if they are known.
            **options: BoTorch's, for each output's model.

        Returns:
            A new model.
        """
        points = [X] * self.num_outputs if isinstance(X, Tensor) else X
        models = []
        for k, (model, x, y) in enumerate(zip(self.models, points, Y.split(1, -1), strict=True)):
            transform = getattr(model, "input_transform", None)
            if transform is not None:
                # A point with one input too many has been through a `NormalizeWithRadius`.
                frame = getattr(transform, "frame", x)
                if isinstance(X, _Transformed) or x.shape[-1] > frame.shape[-1]:
                    x = transform.untransform(x)
            if noise is not None:
                options["noise"] = model.outcome_transform(y, noise[..., k, None])[1]
            models.append(model.condition_on_observations(x, y, **options))
        result = WarpedModelList(*models)
        result._r2bo_goals = self._r2bo_goals
        return result


def keep_fit(fitted_to: Tensor, mll: Any, **options: Any) -> Any:
    """Stand in for `fit_gpytorch_mll` on a GP of `fit_model`. Pickles hold this name.

    Its hyperparameters carry no priors, so BoTorch's fit would fail or spoil them.
    """
    targets = mll.model.train_targets
    if torch.equal(targets, fitted_to.to(targets)):
        return mll.eval()
    del mll.model.custom_fit  # it has other data by now
    return fit_gpytorch_mll(mll, **options)


class _Transformed(list[Tensor]):
    """Points that each output's input transform has been applied to."""
