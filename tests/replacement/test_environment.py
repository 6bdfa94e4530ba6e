"""`mm.environment`: Gymnasium accepts it, and its returns are the model's values."""

import pickle
import sys

import gymnasium
import numpy as np
import own_parts
import pytest
import random_models
from gymnasium.utils.env_checker import check_env

import maintmodels as mm
from maintmodels.io.model_file import from_document

MOVES = [[[0.8, 0.2], [1.0, 0.0]], [[0.0, 1.0], [1.0, 0.0]]]


def machine(**rest):
    return mm.MDP(MOVES, costs=[[0, 5], [np.inf, 6]], layout="by_state", **rest)


MODELS = {
    "finite": mm.load_model("t1", {"time.periods": 12}),
    "discounted": mm.load_model("t1-infinite", {"time.discount": 0.7}),
    "seasons": mm.load_model("seasonal", {"time.periods": 14}),
    "revenue": mm.load_model("t1", {"time.periods": 9, "system.revenue_rate": {"cycle": [3, 9]}}),
    "conditions": mm.load_model("fleet-3", {"time.periods": 12}),
    "own parts": from_document(own_parts.random_document(4)),
    "mdp": machine(discount=0.7),
    "finite mdp": machine(periods=9),
}


def returns(env, act, episodes):
    found = np.zeros(episodes)
    for episode in range(episodes):
        observation, info = env.reset(seed=episode)
        for period in range(env.horizon):
            observation, reward, terminated, truncated, info = env.step(act(observation, info))
            assert observation in env.observation_space
            assert (terminated or truncated) == (period == env.horizon - 1)
            found[episode] += env.discount**period * reward
    assert terminated == (env.model.periods is not None)
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [*MODELS.values(), "plant-24", "transport"])
def test_gymnasiums_checker_passes_without_a_warning(model):
    check_env(mm.environment(model))


@pytest.mark.parametrize("name", MODELS)
def test_the_optimal_policy_earns_the_optimum(name):
    env, best = mm.environment(MODELS[name]), mm.solve(MODELS[name])
    found = returns(env, lambda _, info: best.policy.decide(info["state"], info["period"]), 100)
    reward = best.value if best.sense == "max" else -best.value
    assert abs(found.mean() - reward) <= 4 * found.std() / 10 + 1e-3 * abs(reward)


@pytest.mark.parametrize("name", MODELS)
def test_an_agent_is_evaluated_as_it_acts(name):
    env = mm.environment(MODELS[name])

    def agent(observation):
        if isinstance(env.action_space, gymnasium.spaces.Discrete):
            return 0
        return (observation[: len(env.action_space)] >= 2).astype(int)

    result = mm.solve(env.model, lambda model: env.policy(agent))
    found = returns(env, lambda observation, _: agent(observation), 100)
    reward = result.value if result.sense == "max" else -result.value
    assert abs(found.mean() - reward) <= 4 * found.std() / 10 + 1e-3 * abs(reward)


def check(document):
    try:
        model = from_document(document)
        mm.solve(model)
    except (mm.InputError, mm.InfeasibleError):
        return
    env = mm.environment(model, horizon=model.periods or 30)
    env.action_space.seed(0)
    assert np.isfinite(returns(env, lambda *_: env.action_space.sample(), 3)).all()


def check_seed(seed):
    check(random_models.random_document(seed, rare_events=False))
    check(own_parts.random_document(seed))


@pytest.mark.parametrize("seed", range(15))
def test_any_action_can_be_taken_on_random_plants(seed):
    check_seed(seed)


def test_an_action_that_is_not_allowed_is_repaired_and_says_so():
    env = mm.environment("t1-infinite")
    env.reset(seed=0)
    _, reward, _, _, info = env.step([1, 1, 1])  # maintenance is only on failure
    assert (reward, info["decision"], info["repaired"]) == (0, (), True)


def test_vector_environments_and_copies_work():
    envs = gymnasium.vector.SyncVectorEnv([lambda: mm.environment("t1", horizon=3)] * 2)
    envs.reset(seed=0)
    assert [envs.step(envs.action_space.sample())[3].all() for _ in range(3)] == [0, 0, 1]
    env = mm.environment("t1")
    env.reset(seed=4)
    twin = pickle.loads(pickle.dumps(env))
    assert [env.step(())[1] for _ in range(20)] == [twin.step(())[1] for _ in range(20)]


def test_errors_name_the_cure(monkeypatch):
    env = mm.environment("t1")
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0, 0])
    env.reset()
    for action in ([0, 0], [0, 0, 2], [0.5, 0, 0], None):
        with pytest.raises(mm.InputError, match="a whole number for each part"):
            env.step(action)
    with pytest.raises(mm.InputError, match="replacement model or an MDP"):
        mm.environment("outage-3")
    with pytest.raises(mm.InputError, match="horizon"):
        mm.environment("t1", horizon=0)
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(mm.MaintModelsError, match=r"maintmodels\[gymnasium\]"):
        mm.environment("t1")
