import copy

import numpy as np
import pandas
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, ProximalAcquisitionFunction
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective import WeightedMCMultiOutputObjective
from botorch.acquisition.multi_objective.joint_entropy_search import (
    qLowerBoundMultiObjectiveJointEntropySearch,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import r2bo
from r2bo._fitting import Features, FittedGP, fit_failures, fit_outputs, likelihood
from r2bo._fitting.standalone import to_model
from r2bo.models import LogWarp
from tests.helpers import (
    EUI,
    UNIT_SQUARE,
    LogEUI,
    best_point,
    bowls,
    brute_force_improvement,
    general,
    gp,
    rand,
    sampler,
    tensor,
    value_and_gradient,
)


@pytest.mark.parametrize("t", [0.0, -3.0, 0.7])
@pytest.mark.parametrize("family", likelihood.FAMILIES)
def test_the_likelihood_is_gpytorchs_times_the_jacobian_and_has_its_gradient(family, t):
    X, y = rand(15, 3), rand(15)
    theta = np.append(np.log([0.5, 0.8, 2.0, 1.5, 0.01]), t)
    data = likelihood.Data(X.numpy(), y.numpy(), np.where(np.arange(15) < 5, 0.003, np.nan))
    arguments = family.nu, data, np.ones(15), bool(t)
    loss, gradient, constant = likelihood.loss(theta, *arguments)
    model = to_model(FittedGP(likelihood.Fit(family.nu, theta, constant, loss), data, X), X).train()
    z, slopes = value_and_gradient(lambda y: model.outcome_transform.eval()(y)[0], y[:, None])
    density = model.likelihood(model(X)).log_prob(z[:, 0]) + slopes.log().sum()
    assert loss - constant**2 / 200 == pytest.approx(-density.item())
    expected = approx_fprime(theta, lambda one: likelihood.loss(one, *arguments)[0])
    assert gradient == pytest.approx(expected, rel=1e-3)


@given(st.floats(0.01, 15), st.sampled_from([-1, 1]), st.floats(-2, 3))
def test_the_warp_has_an_inverse_everywhere(size, sign, place):
    warp, y = LogWarp(0.0, 1.0, sign * size, 0.3, 0.2), tensor([[place]])
    torch.testing.assert_close(warp.untransform(*warp(y, y * y)), (y, y * y), atol=1e-7, rtol=1e-6)


@given(st.floats(0.01, 15), st.integers(1, 3))
def test_the_fused_form_undoes_each_outputs_own_transform_in_a_mixed_list(size, q):
    X = rand(8, 2)
    Y = bowls(X, 4).abs() + 0.1
    chain = ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))
    parts = [gp(X, y[:, None]) for y in Y.mT[:3]] + [gp(X, Y[:, 3:], outcome_transform=chain)]
    parts[0].outcome_transform = LogWarp(0.0, 1.0, size, 0.3, 0.4)
    parts[2].outcome_transform = LogWarp(-2.0, 5.0, -size, 0.6, 0.4)
    options = {"ref_point": [-3] * 4, "seed": 0, "prune_baseline": False}
    fused, plain = (LogEUI(ModelListGP(*parts), X, fused=one, **options) for one in (True, False))
    assert fused._improvement.evaluator.is_direct
    points = rand(5, q, 2)
    expected = value_and_gradient(plain, points)
    torch.testing.assert_close(value_and_gradient(fused, points), expected, rtol=1e-6, atol=1e-6)
    with torch.no_grad():
        torch.testing.assert_close(fused(points), expected[0], rtol=1e-6, atol=1e-6)


def test_each_output_gets_its_own_kernel_noise_and_warp():
    X, test = rand(70, 2), rand(200, 2)

    def f(X):
        smooth, kinked, wave = 1e6 * X.prod(-1), (X - 0.5).abs().sum(-1), (4 * X[:, 0]).sin()
        return torch.stack([smooth, kinked, wave, -(8 * X.sum(-1)).exp()], -1)

    model = r2bo.fit_model(X, f(X) + tensor([0, 0, 0.1, 0]) * torch.randn(70, 4), UNIT_SQUARE)
    parts = model.models
    assert [type(part.covar_module.base_kernel) for part in parts[:2]] == [RBFKernel, MaternKernel]
    noise = parts[2].outcome_transform.untransform(X[:1, :1], parts[2].likelihood.noise[None])[1]
    assert noise.sqrt().item() == pytest.approx(0.1, rel=0.3)
    mean = model.posterior(test[:, None]).mean[:, 0]
    assert ((mean - f(test)).std(0)[:3] < tensor([1e3, 0.03, 0.06])).all()
    assert (mean / f(test) - 1)[:, 3].abs().median() < 0.02 and parts[3].outcome_transform.t < -5


def warped(dtype=torch.double, device="cpu"):
    box = tensor([[10, -1, 0], [20, 1, 1]]).to(device, dtype)
    unit = rand(16, 3).to(box)
    Y = -(-4 * bowls(unit)).exp()
    Y[:2, 0] = torch.nan
    return r2bo.fit_model(X := torch.lerp(*box, unit), Y, box, (0.02 * Y) ** 2), X, box


def test_the_warped_model_runs_fused_and_matches_the_general_path_and_brute_force(device):
    model, X, box = warped(device=device)
    points = torch.lerp(*box, 0.3 + 0.4 * rand(4, 2, 3, device=device))
    assert all(isinstance(part.outcome_transform, LogWarp) for part in model.models)
    options = {"ref_point": [-30, -30], "seed": 0, "prune_baseline": False}
    acqf, *others = (
        LogEUI(one, X, fused=fused, **options)
        for one, fused in ((model, True), (model, False), (general(model), True))
    )
    assert acqf.path == "tuned" and acqf._improvement.evaluator.is_direct == X.is_cpu
    for other in others:
        both = (value_and_gradient(one, points) for one in (acqf, other))
        torch.testing.assert_close(*both, rtol=1e-3, atol=1e-3)
    mean, error = brute_force_improvement(model, X, points[0], [-30, -30])
    value = EUI(model, X, sampler=sampler(2048), **options)(points[0]).item()
    assert value == pytest.approx(mean, abs=4 * error + 0.02 * mean)


@pytest.mark.filterwarnings("ignore")  # from BoTorch, of cache_root and of single precision
@pytest.mark.parametrize("dtype", [torch.double, torch.float])
def test_it_drops_into_botorchs_own_acquisition_functions(dtype):
    model, X, box = warped(dtype)
    one = r2bo.fit_model(X, X[:, :1].exp(), box, warp=False)
    for acqf in (
        qLogNoisyExpectedHypervolumeImprovement(model, [-30, -30], X, sampler(16)),
        qLogNParEGO(model, X, sampler=sampler(16)),
        qLowerBoundMaxValueEntropy(one, X, train_inputs=X),
        LogExpectedImprovement(one, X[:, 0].max().exp()),
    ):
        point = best_point(acqf, 1, box, options={"maxiter": 3})
        assert point.dtype == dtype and acqf(point).isfinite()


def test_its_sample_paths_agree_with_its_posterior():
    model, _, box = warped()
    points = torch.lerp(*box, rand(5, 3))
    paths = torch.stack(draw_matheron_paths(model, torch.Size([512]))(points), -1)
    samples = model.posterior(points).rsample(torch.Size([512]))
    assert ((paths.mean(0) - samples.mean(0)).abs() < 0.4 * samples.std(0)).all()
    torch.testing.assert_close(paths.std(0), samples.std(0), rtol=0.4, atol=0)


@pytest.mark.filterwarnings("ignore:Very small noise")  # GPyTorch raises it to 1e-6
def test_conditioning_it_takes_points_and_values_in_the_users_units():
    model, _, box = warped()
    point = torch.lerp(*box, rand(1, 3))
    before = model.posterior(point)
    Y = before.mean + 0.5 * before.variance.sqrt()
    after = model.condition_on_observations(point, Y, noise=1e-6 * before.variance)
    assert ((after.posterior(point).mean - Y).abs() < 0.05 * before.variance.sqrt()).all()
    with pytest.raises(ValueError, match="warp=False"):
        model.posterior(point, posterior_transform=ScalarizedPosteriorTransform(tensor([1, 1])))


def test_known_noise_is_used_and_a_constraint_is_not_clamped_across_zero():
    X = torch.linspace(0, 1, 12).double()[:, None]
    Y, Yvar = torch.cat([X, X - 3], -1), torch.full((12, 2), 1e-6).double()
    Y[5, 0], Yvar[5, 0], Y[-3:, 1] = 3.0, 100.0, 1e8
    kept = Y.clone()
    mean = r2bo.fit_model(X, Y, [[0], [1]], Yvar, num_constraints=1).posterior(X).mean
    assert mean[5, 0].item() == pytest.approx(X[5].item(), abs=0.01) and torch.equal(Y, kept)
    assert (mean[:, 1] > 0).tolist() == [False] * 9 + [True] * 3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warp_follows_an_exponential_but_not_a_search_that_crowds_at_a_bound(sign):
    X = torch.linspace(0, 1, 20).double()[:, None]
    t = r2bo.fit_model(X, sign * (3 * X).exp(), [[0], [1]]).outcome_transform.t
    assert sign * t == pytest.approx(3, abs=0.2)  # which makes the warp the logarithm itself

    # DTLZ2's product of cosines is smooth as it is, and is zero wherever a search pushes one input.
    def f(X):
        return sign * (X * torch.pi / 2).cos().prod(-1, True)

    X, test = rand(60, 3), rand(200, 3)
    X[20:40, 0], X[40:, 0] = 1.0, 1 - 10 ** (-3 - 5 * rand(20))
    models = (r2bo.fit_model(X, f(X), [[0] * 3, [1] * 3], warp=warp) for warp in (True, False))
    warped, plain = ((one.posterior(test[:, None]).mean[:, 0] - f(test)).norm() for one in models)
    assert warped < 1.2 * plain


def test_a_state_dict_holds_the_warp():
    model, X, _ = warped()
    other = copy.deepcopy(model)
    for part in other.models:
        old, part.outcome_transform = part.outcome_transform, LogWarp(-40.0, 0.0, -1.0, 0.5, 0.3)
        values = old.untransform(part.train_targets[:, None], part.likelihood.noise[:, None])
        part.train_targets, part.likelihood.noise = (
            v[:, 0] for v in part.outcome_transform(*values)
        )
    other.load_state_dict(model.state_dict())
    torch.testing.assert_close(other.posterior(X).mean, model.posterior(X).mean)


@pytest.mark.filterwarnings("ignore")  # from BoTorch
@pytest.mark.parametrize("D", [2, 3])
def test_an_entropy_search_sees_it_as_it_sees_botorchs_own_list(D):
    box = tensor([[10] * D, [30] * D])
    X, sets, points = (torch.lerp(*box, rand(*shape, D)) for shape in ((9,), (2, 3), (4, 1)))
    model = r2bo.fit_model(X, bowls((X - 10) / 20), box, warp=False)
    cells, fronts = tensor([[[[-9.0, -9.0]], [[0.0, 0.0]]]] * 2), bowls((sets - 10) / 20)
    values = [
        qLowerBoundMultiObjectiveJointEntropySearch(one, sets, fronts, cells)(points)
        for one in (model, ModelListGP(*model.models))
    ]
    torch.testing.assert_close(*values)


def test_directions_and_constraints_that_would_be_ignored_draw_a_warning():
    X = rand(10, 2)
    model = r2bo.fit_model(X, bowls(X), UNIT_SQUARE, maximize=[True, False])
    for use in (
        lambda one, **options: r2bo.predicted_front(one, UNIT_SQUARE, size=2, **options),
        lambda one, **options: LogEUI(one, X, **options),
        lambda one, **options: r2bo.qUtilityKnowledgeGradient(one, choices=X, **options),
    ):
        with pytest.warns(UserWarning, match=r"maximize=\[True, False\]"):
            use(model)
        use(model, objective=WeightedMCMultiOutputObjective(tensor([1, -1])))
        with pytest.warns(UserWarning, match="num_constraints=1"):
            use(r2bo.fit_model(X, bowls(X, 3), UNIT_SQUARE, num_constraints=1))


def test_frames_are_matched_by_their_labels_or_refused():
    X = pandas.DataFrame(rand(8, 2).numpy() * [1, 100], columns=["a", "t"])
    Y, bounds = X.set_axis(["y", "z"], axis=1), pandas.DataFrame({"t": [0, 100], "a": [0, 1]})
    Yvar = Y * 0 + [1e-4, 1.0]
    first, second = (
        r2bo.fit_model(X, Y, bounds[inputs], Yvar[outputs]).posterior(tensor([[0.5, 50]])).variance
        for inputs, outputs in ((["a", "t"], ["y", "z"]), (["t", "a"], ["z", "y"]))
    )
    torch.testing.assert_close(first, second)
    for arguments in ((Y[::-1], bounds), (Y, bounds, Yvar[::-1])):
        with pytest.raises(ValueError, match="must have its rows in the order of X"):
            r2bo.fit_model(X, *arguments)


def test_amid_failures_little_chance_of_success_is_left():
    X = torch.cat([rand(24, 2) * tensor([0.6, 1]), tensor([[0.62, 0.5], [0.7, 0.4], [0.7, 0.6]])])
    X = torch.cat([X, tensor([[0.59, 0.5], [0.63, 0.45], [0.64, 0.55]])])
    fitted = fit_failures(Features.of(X), (X[:, 0] > 0.6).numpy())
    weights = np.exp(fitted.log_weights(np.array([[0.78, 0.5], [0.3, 0.5]]), False)[0])
    assert weights[0] < 1e-6 and weights[1] > 0.9


def fitted(X, Y, continuous=()):
    noise = np.full(Y.shape, np.nan)
    return fit_outputs(Features.of(X, None, continuous), Y.numpy(), noise, True)[0]


def test_the_loops_own_gps_have_the_posterior_of_the_botorch_model():
    X, points = rand(20, 3), rand(6, 3)
    Y = torch.stack([1e3 + 50 * X.prod(-1), -(6 * X.sum(-1)).exp()], -1)
    model = r2bo.fit_model(X, Y, [[0] * 3, [1] * 3])
    for fitted_gp, theirs in zip(fitted(X, Y, range(3)), model.models, strict=True):
        mean, covariance = (part[0, 0] for part in fitted_gp.exact.moments(points[None])[:2])
        expected = theirs.posterior(points)
        expected = getattr(expected, "_posterior", expected).distribution
        torch.testing.assert_close(mean[:, 0], expected.mean, rtol=1e-6, atol=1e-6)
        torch.testing.assert_close(covariance, expected.covariance_matrix, rtol=1e-3, atol=1e-6)


def test_leaving_one_out_is_conditioning_on_the_rest():
    (fitted_gp,) = fitted(rand(9, 2), rand(9, 1))
    model = to_model(fitted_gp, X := torch.from_numpy(fitted_gp.data.X))
    mean, variance = fitted_gp.leave_one_out()
    model.set_train_data(X[1:], model.train_targets[1:], strict=False)
    rest = model.likelihood(model(X[:1]))
    torch.testing.assert_close((mean[:1], variance[:1]), (rest.mean, rest.variance))


@pytest.mark.parametrize(
    ("Y", "options", "message"),
    [
        (rand(3, 1), {}, "one row for each of the 4 points"),
        (rand(4, 1) * torch.nan, {}, "a finite value in each column"),
        (rand(4, 1), {"Yvar": -rand(4, 1)}, "Yvar must be non-negative"),
    ],
)
def test_bad_input_is_named(Y, options, message):
    with pytest.raises(ValueError, match=message):
        r2bo.fit_model(rand(4, 2), Y, UNIT_SQUARE, **options)


def test_failures_by_chance_seldom_pass_for_a_failing_region():
    rng = np.random.default_rng(0)
    found = [fit_failures(Features.of(rand(30, 2)), rng.random(30) < 0.3) for _ in range(40)]
    assert sum(map(bool, found)) <= 4


@pytest.mark.parametrize("in_the_cube", [True, False])
def test_proximal_weighting_takes_it_and_weighs_the_distance_from_the_last_point(in_the_cube):
    box = tensor([[0] * 3, [2] * 3])
    X, points = 2 * rand(10, 3), 2 * rand(4, 1, 3)
    acqf = EUI(r2bo.fit_model(X, bowls(X / 2), box), X)
    proximal = ProximalAcquisitionFunction(acqf, X.new_ones(3), in_the_cube)
    gaps = (points[:, 0] - X[-1]) / (2 if in_the_cube else 1)
    torch.testing.assert_close(proximal(points), acqf(points) * (-gaps.square().sum(1) / 2).exp())


@pytest.mark.skipif("custom_fit" not in (fit_gpytorch_mll.__doc__ or ""), reason="older BoTorch")
@pytest.mark.parametrize("M", [1, 2])
def test_a_leftover_call_of_botorchs_fit_leaves_it_as_it_is(M):
    X, points = rand(20, 3), rand(5, 3)
    model = r2bo.fit_model(X, bowls(X, M), [[0] * 3, [1] * 3])
    before = model.posterior(points).mean
    kind = ExactMarginalLogLikelihood if M == 1 else SumMarginalLogLikelihood
    assert not fit_gpytorch_mll(kind(model.likelihood, model)).training
    torch.testing.assert_close(model.posterior(points).mean, before)
