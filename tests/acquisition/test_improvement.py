import copy
import pickle

import pytest
import torch
from botorch.acquisition import MCAcquisitionFunction, qNoisyExpectedImprovement
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    MultiObjectiveMCAcquisitionFunction,
    qNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.models import GenericDeterministicModel
from botorch.sampling import IIDNormalSampler, ListSampler

import r2bo
from tests.helpers import (
    CLASSES,
    EUI,
    LOG,
    REF,
    LogEUI,
    bowls,
    brute_force_improvement,
    data,
    each_path,
    general,
    gp,
    rand,
    sampler,
    tensor,
    utilities,
    value_and_gradient,
)

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("M", [2, 3])
def test_agrees_with_exact_hypervolume_improvement(M, q, device):
    X, Y = data(8, M=M, device=device)
    model, ref, points = (
        gp(X, Y, train_Yvar=torch.full_like(Y, 1e-3)),
        [-1.5] * M,
        rand(6, q, 2, device=device),
    )
    exact = qNoisyExpectedHypervolumeImprovement(model, ref, X, sampler=sampler(1024))(points)
    ours = EUI(model=model, ref_point=ref, X_baseline=X, sampler=sampler(4096))(points)
    torch.testing.assert_close(ours, exact, rtol=0.05, atol=0.02 * exact.max().item())


def test_one_objective_gives_noisy_expected_improvement():
    X, Y = data(6, M=1)
    model, points = gp(X, Y, train_Yvar=torch.full_like(Y, 1e-2)), rand(8, 2, 2)
    exact = qNoisyExpectedImprovement(model, X, sampler=sampler(8192))(points)
    for utility in (r2bo.HypervolumeUtility([-10.0]), r2bo.StandardR2Utility([1.0])):
        ours = EUI(model, X, utility, sampler=sampler(8192))(points)
        torch.testing.assert_close(ours, exact, rtol=0.05, atol=0.02 * exact.max().item())


@pytest.mark.parametrize("name", utilities())
def test_a_known_function_gives_the_difference_of_utilities(name):
    utility, X, points = utilities()[name], rand(3, 2), rand(5, 2, 2)
    acqf = EUI(GenericDeterministicModel(bowls, 2), X, utility, shared_parameters=True)
    joint = bowls(torch.cat([X.expand(5, -1, -1), points], 1))
    torch.testing.assert_close(acqf(points), acqf.utility(joint) - acqf.utility(bowls(X)))


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("q", [1, 2])
def test_the_fused_torch_and_general_forms_agree(kind, q):
    X, Y = data()
    model, points, pending = gp(X, Y), rand(5, q, 2), rand(2, 2)
    forms = [
        kind(one, X, seed=1, X_pending=pending, prune_baseline=False, fused=fused)
        for one, fused in ((model, True), (model, False), (general(model), True))
    ]
    assert [form.path for form in forms] == ["tuned", "tuned", "general"]
    for other in forms[1:]:
        torch.testing.assert_close(
            value_and_gradient(forms[0], points),
            value_and_gradient(other, points),
            rtol=1e-4,
            atol=1e-6,
        )


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("q", [1, 2])
def test_gradients_match_finite_differences(kind, q):
    X, Y = data()
    assert torch.autograd.gradcheck(
        kind(gp(X, Y), X, sampler=sampler(16)), rand(2, q, 2).requires_grad_(), eps=1e-7, atol=1e-4
    )


@pytest.mark.parametrize("name", ["hypervolume", "standard", "igd+", "d1"])
def test_the_log_form_is_the_log(name):
    X, Y = data(5)
    plain, log = (
        kind(gp(X, Y), X, utilities()[name], seed=0)(X.mean(0) + 0.2 * X[:, None])
        for kind in (EUI, LogEUI)
    )
    torch.testing.assert_close(log.exp(), plain, rtol=2e-3, atol=1e-12)


def test_a_users_scalarization_works_like_a_built_in_one():
    X, Y = data()
    weights, points = rand(9, 2), rand(6, 2, 2)
    custom = r2bo.R2Utility(lambda y: (weights * (y.unsqueeze(-2) - 0.1)).amin(-1))
    built_in = r2bo.StandardR2Utility([0.1, 0.1], weights=weights)
    torch.testing.assert_close(*(EUI(gp(X, Y), X, u, seed=0)(points) for u in (custom, built_in)))


def test_missing_points_are_inferred_and_the_given_utility_is_untouched():
    X, Y = data()
    utility = r2bo.HypervolumeUtility([-3.0, torch.nan])
    inferred = LogEUI(gp(X, Y), X, utility).utility
    assert inferred.ref_point[0] == -3 and inferred.ref_point[1] < Y[:, 1].min()
    assert inferred.bounds is None and utility.ref_point[1].isnan()
    inferred = LogEUI(gp(X, Y), X, r2bo.StandardR2Utility()).utility
    assert (inferred.ideal_point > Y.amax(0)).all() and inferred.bounds.shape == (2, 2)


def test_a_scale_dependent_utility_warns_of_lopsided_ranges():
    X, Y = data()
    with pytest.warns(UserWarning, match="hundredfold"):
        LogEUI(gp(X, Y * tensor([1, 1e3])), X, r2bo.StandardR2Utility([0.0, 0.0]))


def test_seeds_repeat_a_function():
    X, Y = data()
    model, points, values = gp(X, Y), rand(4, 1, 2), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        values.append(LogEUI(model, X)(points))
    assert torch.equal(values[0], values[1]) and not torch.equal(values[0], values[2])


@pytest.mark.parametrize(
    "given", [IIDNormalSampler(torch.Size([64, 64])), ListSampler(sampler(4096), sampler(4096))]
)
def test_botorchs_samplers_set_the_draws(given):
    X, Y = data(5)
    points = rand(4, 2, 2)
    ours, expected = (
        EUI(gp(X, Y), X, ref_point=REF, sampler=s)(points) for s in (given, sampler(4096))
    )
    torch.testing.assert_close(ours, expected, rtol=0.1, atol=2e-3)


def test_the_peers_keywords_are_accepted():
    X, Y = data(5)
    model, pending, points = gp(X, Y), rand(2, 2), rand(4, 1, 2)
    ignored = {"alpha": 0.1, "max_iep": 2, "tau_relu": 1e-6, "tau_max": 1e-2, "marginalize_dim": -3}
    total = EUI(model, X, seed=0, X_pending=pending, incremental_nehvi=False, **ignored)(points)
    torch.testing.assert_close(
        total, EUI(model, X, seed=0)(torch.cat([pending.expand(4, -1, -1), points], 1))
    )
    assert LogEUI(model, X, scalarization_weights=tensor([0.3, 0.7])).utility.weights.tolist() == [
        [0.3, 0.7]
    ]


@pytest.mark.parametrize("kind", CLASSES)
@each_path
def test_shapes_copies_and_inputs(kind, path):
    X, Y = data()
    points = rand(2, 3, 1, 2)
    before = X.clone(), points.clone()
    acqf = kind(path(gp(X, Y)), X, X_pending=X[:1] / 2)
    assert isinstance(acqf, MCAcquisitionFunction) and isinstance(
        acqf, MultiObjectiveMCAcquisitionFunction
    )
    assert acqf._log == (kind in LOG)
    values = acqf(points)
    assert (
        values.shape == (2, 3)
        and acqf(points[0, 0]).shape == (1,)
        and acqf(points[0, :0]).shape == (0,)
    )
    for other in (copy.deepcopy(acqf), pickle.loads(pickle.dumps(acqf))):
        torch.testing.assert_close(other(points), values)
    assert torch.equal(X, before[0]) and torch.equal(points, before[1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ref_point": [0.0] * 3}, ValueError, "ref_point must have 2 entries"),
        ({"ref_point": [0.0, torch.inf]}, ValueError, "ref_point must be finite"),
        ({"ref_point": REF, "utility": r2bo.StandardR2Utility()}, ValueError, "at most one"),
        ({"utility": torch.zeros(4, 2)}, TypeError, "positional order"),
        ({"X_baseline": torch.zeros(4, 3)}, ValueError, "X_baseline must have 2 entries"),
        ({"X_baseline": torch.zeros(0, 2)}, ValueError, "X_baseline must be non-empty"),
        ({"X_baseline": torch.zeros(4, 2) / 0}, ValueError, "X_baseline must be finite"),
        ({"X_baseline": torch.zeros(1, 2).expand(10**8, 2)}, ValueError, "size limit"),
        ({"X_pending": torch.zeros(1, 3)}, ValueError, "X_pending must have 2 entries"),
        ({"sampler": sampler(10**7)}, ValueError, "size limit"),
        ({"utility": r2bo.HypervolumeUtility(num_samples=10**7)}, ValueError, "size limit"),
        ({"constraints": [lambda Z: Z]}, ValueError, "one value per point"),
        ({"constraints": [lambda Z: Z[..., 0]], "eta": 0.0}, ValueError, "eta must be"),
        ({"objective": abs}, TypeError, "objective must be"),
        ({"refpoint": REF}, TypeError, "unexpected keyword argument 'refpoint'"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    X, Y = data()
    with pytest.raises(error, match=message):
        LogEUI(gp(X, Y), **({"X_baseline": X} | options))


def test_bad_candidates_are_named():
    X, Y = data()
    acqf = LogEUI(gp(X, Y), X)
    for points, message in (
        (rand(3, 1, 5), "q x 2"),
        (rand(1, 2) / 0, "finite"),
        (rand(1, 5000, 2), "size limit"),
    ):
        with pytest.raises(ValueError, match=message):
            acqf(points)


@pytest.mark.filterwarnings("ignore:The model inputs are of type torch.float32")
def test_a_users_scalarization_gets_the_users_precision():
    class Linear(r2bo.scalarizations.Scalarization):
        def forward(self, Y):
            return Y @ self.weights.mT

    X, Y = (part.float() for part in data())
    weights, points = torch.rand(4, 2), torch.rand(5, 1, 2)
    forms = (
        lambda y: y @ weights.mT,
        Linear(weights=weights.tolist()),
        r2bo.scalarizations.LinearScalarization(weights),
    )
    *custom, expected = (EUI(gp(X, Y), X, r2bo.R2Utility(form), seed=0)(points) for form in forms)
    for value, form in zip(custom, forms, strict=False):
        torch.testing.assert_close(value, expected)
        assert r2bo.greedy_select(Y, 1, r2bo.R2Utility(form)) == (Y @ weights.mT).mean(-1).argmax()


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("difference", ["data", "seed", "reference point"])
def test_another_functions_state_is_refused_before_anything_changes(kind, difference):
    (X, Y), points = data(), [rand(4, q, 2) for q in (1, 2)]
    a = kind(gp(X, Y), X, ref_point=REF, seed=0)
    X, Y = data() if difference == "data" else (X, Y)
    ref_point = [-1.0, -1.0] if difference == "reference point" else REF
    b = kind(gp(X, Y), X, ref_point=ref_point, seed=int(difference == "seed"))
    before, state = [b(x) for x in points], copy.deepcopy(b.state_dict())
    for owner, other in ((b, a), (torch.nn.Sequential(b), torch.nn.Sequential(a))):
        with pytest.raises(RuntimeError, match="state_dict must be this function's own"):
            owner.load_state_dict(other.state_dict())
    torch.testing.assert_close(b.state_dict(), state)
    b.load_state_dict(state)
    torch.testing.assert_close([b(x) for x in points], before, rtol=0, atol=0)


def test_a_negative_parego_weight_minimizes_its_objective():
    X, Y = data(12)
    points, signs, model = rand(200, 1, 2), tensor([-1.0, 1.0]), gp(X, Y)
    signed = EUI(model, X, scalarization_weights=[-0.5, 0.5], sampler=sampler(2**15))(points)
    flipped = EUI(gp(X, Y * signs), X, scalarization_weights=[0.5, 0.5], sampler=sampler(2**15))
    torch.testing.assert_close(signed, flipped(points), rtol=0.05, atol=0.02 * signed.max().item())
    peer = qLogNParEGO(model, X, 0.5 * signs)(points).exp()
    assert peer[signed.argmax()] > 0.8 * peer.max()
    with pytest.raises(ValueError, match="scalarization_weights must have one sign"):
        EUI(model, X, scalarization_weights=[[-0.5, 0.5], [0.5, 0.5]])


@pytest.mark.parametrize("eta", [1e-5, 1e-3])
def test_a_constrained_batch_of_three_matches_brute_force(eta):
    X, Y = data(8, M=3)
    model, options = gp(X, Y), {"objective": IdentityMCMultiOutputObjective([0, 2])}
    options |= {"constraints": [lambda Z: -0.08 - Z[..., 1]], "eta": eta, "sampler": sampler(4096)}
    points = 0.2 + 0.6 * rand(3, 2)
    expected, error = brute_force_improvement(
        model, X, points, REF, options["objective"], lambda Z: Z[..., 1] >= -0.08, size=20_000
    )
    assert error < 0.01 * expected
    assert EUI(model, X, ref_point=REF, **options)(points).item() == pytest.approx(
        expected, rel=0.03
    )
    log = LogEUI(model, X, ref_point=REF, **options)(points)
    assert log.exp().item() == pytest.approx(expected, rel=0.03)


MATRIX = tensor([[1.0, 0.5], [0.0, -1.0], [2.0, 0.0]])
OUTCOMES = {  # an objective, a constraint, and whether both are affine
    "selected": (lambda Z, X: Z[..., [2, 0]], lambda Z: Z[..., 1] + 0.05, True),
    "mixed": (
        lambda Z, X: Z @ MATRIX - 0.1,
        lambda Z: torch.einsum("...m,m", Z, MATRIX[:, 0]) / 2 + 0.3,
        True,
    ),
    "clamped far away": (lambda Z, X: Z[..., :2].clamp_max(1e3), lambda Z: Z[..., 2], False),
    "product": (lambda Z, X: Z[..., :2], lambda Z: Z[..., 0] * Z[..., 1] - 0.01, False),
    "of the inputs": (lambda Z, X: Z[..., :2] - X, lambda Z: Z[..., 2], False),
    "narrow band": (
        lambda Z, X: Z[..., :2],
        lambda Z: torch.where((Z[..., 2] + 0.2).abs() < 0.01, 1.0, Z[..., 2]),
        False,
    ),
}


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.parametrize("kind", [EUI, LogEUI])
@pytest.mark.parametrize("fat", [False, True])
def test_affine_outcomes_skip_autograd_and_change_nothing(name, kind, fat):
    (X, Y), (objective, constraint, is_affine) = data(8, M=3), OUTCOMES[name]
    options = {"objective": GenericMCMultiOutputObjective(objective), "fat": fat, "eta": 0.01}
    options |= {"seed": 0, "prune_baseline": False, "X_pending": rand(1, 2)}
    ours = kind(gp(X, Y), X, constraints=[constraint], **options)
    opaque = [lambda Z: constraint(Z).clamp_max(torch.inf)]
    other = kind(general(gp(X, Y)), X, constraints=opaque, fused=False, **options)
    assert (
        ours._improvement.evaluator.is_direct == is_affine and other._state.outcomes.affine is None
    )
    for points in (rand(4, 1, 2), rand(4, 3, 2)):
        torch.testing.assert_close(
            *(value_and_gradient(f, points) for f in (ours, other)), rtol=1e-3, atol=1e-5
        )


def test_threads_do_not_change_the_result(set_threads):
    X, Y = data(M=3)
    acqf = LogEUI(gp(X, Y), X)
    points = rand(600, 2, 2)
    results = []
    for threads in (1, 3):
        set_threads(threads)
        results.append(value_and_gradient(acqf, points))
    torch.testing.assert_close(*results, rtol=0, atol=0)
    torch.testing.assert_close(value_and_gradient(acqf, points[-3:])[1], results[0][1][-3:])


@pytest.mark.filterwarnings("ignore")  # from BoTorch, of single precision
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float, 1e6), (torch.double, 1e16)])
def test_an_objective_that_reads_the_inputs_is_right_at_any_scale(dtype, scale):
    (X, Y), points, values = (part.to(dtype) for part in data()), rand(5, 1, 2).to(dtype), []
    for unit in (1.0, scale):
        objective = GenericMCMultiOutputObjective(lambda Z, X, unit=unit: Z - X / unit)
        model = gp(unit * (1 + X), Y, 0.5 * unit)
        acqf = EUI(model, unit * (1 + X), ref_point=[-4, -4], objective=objective, seed=0)
        values.append(acqf(unit * (1 + points)))
    torch.testing.assert_close(*values, rtol=0.02, atol=1e-3)


def test_a_large_joint_batch_of_a_very_smooth_gp_stays_bounded():
    X, points = rand(16, 2), rand(30, 40, 2)
    points[..., 1] = points[:, :1, 1]
    Y = torch.stack([X[:, 0] - 3 * (X[:, 1] - 0.63) ** 2, -(X[:, 0] ** 2)], -1)
    model = r2bo.fit_model(X, Y, [[0, 0], [1, 1]])
    compiled, plain = (
        EUI(model, X, ref_point=[-1, -1], seed=0, fused=f)(points) for f in (True, False)
    )
    torch.testing.assert_close(compiled, plain, rtol=0, atol=0.01 * plain.max().item())
