import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hhjax as hh
from tests.protocols import PROTOCOLS
from tests.toys import Leak

SCN = PROTOCOLS["scn_silence"]
PYRAMIDAL = PROTOCOLS["pyramidal_silence"]


def leak(first=(0.03, 0.01, 0.04), second=(0.0, 0.0, 0.0), t1=0.1):
    return hh.Trial(Leak(), hh.Pulse(*first, name="first") + hh.Pulse(*second), t1=t1)


def leak_exact(trial, t):
    def charged(since):
        return 1 - jnp.exp(-jnp.where(since > 0, since, 0) / trial.model.tau)

    response = sum(
        p.amplitude * (charged(t - p.onset) - charged(t - p.last_breakpoint)) for p in trial.parts
    )
    rest = trial.model.rest
    return rest + (trial.y0[0] - rest) * jnp.exp(-(t - trial.t0) / trial.model.tau) + response


def test_measured_spike_times():
    free = hh.simulate(SCN.replace(amplitude=0))
    assert free.result is hh.Result.ok
    np.testing.assert_allclose(free.spike_times[[0, 9]], [404.04919, 3924.03084], rtol=3e-8)
    woken = hh.simulate(PROTOCOLS["scn_wake"]).spike_times
    assert woken[woken > 1500][0] == pytest.approx(1917.4617, abs=1e-3)
    pyramidal = hh.simulate(PYRAMIDAL.replace(amplitude=0))
    assert pyramidal.spike_count == len(pyramidal.spike_times) == 27
    assert pyramidal.spike_times[0] == pytest.approx(50.68581, abs=1e-5)


def test_default_samples_resolve_the_spikes():
    coarse = hh.simulate(SCN)
    fine = hh.simulate(SCN, ts=coarse.spike_times[0] + np.linspace(0, 3, 40_000))
    assert coarse["V"][coarse.ts < 600].max() == pytest.approx(fine["V"].max(), abs=0.01)
    assert (coarse.ts[0], coarse.ts[-1]) == (0, 4000)
    np.testing.assert_allclose(coarse.ys[-1], coarse.final, rtol=1e-12)


def test_a_late_brief_pulse_is_not_stepped_over_and_no_spike_is_lost():
    trial = PYRAMIDAL.replace({"prime.onset": 50_000}, amplitude=0, t1=64_000)
    solution = hh.simulate(trial, ts=[64_000], rtol=1e-6)
    assert solution.spike_times[0] == pytest.approx(50_000.7, abs=0.05)
    assert solution.spike_count == len(solution.spike_times) == 1080
    with pytest.raises(hh.Error, match=r"1080 times.*max_spikes="):
        hh.simulate(trial, ts=[64_000], rtol=1e-6, max_spikes=100)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((0.03, 0.0, 0.04), (0, 0, 0)),
        ((0.03, -0.02, 0.06), (5, 0.05, 0)),
        ((0.03, 0.06, 0.04), (5, 0.1, 1)),
        ((0.03, 0.01, 0.02), (-0.02, 0.03, 0.02)),
        ((0.03, 0.01, 0.02), (-0.02, 0.03 + 1e-13, 0.02)),
        ((0.03, 0.01, 0.02), (-0.02, 0.01, 0.02 - 1e-13)),
    ],
)
def test_awkward_edges(first, second):
    solution = hh.simulate(leak(first, second))
    clipped = (first[0], max(first[1], 0), first[2] + min(first[1], 0))
    np.testing.assert_allclose(
        solution["V"], leak_exact(leak(clipped, second), solution.ts), rtol=1e-7
    )
    assert solution.stats["num_rejected_steps"] < 10


def _observed(trial):
    solution = hh.simulate(trial, ts=jnp.array([0.02, 0.045, 0.07]))
    return jnp.append(solution["V"], solution.final)


_forward, _reverse = jax.jit(jax.jacfwd(_observed)), jax.jit(jax.jacrev(_observed))


@pytest.mark.parametrize(
    "trial",
    [
        leak(second=(0.01, 0.03, 0.05)),
        leak((0.03, 0.01, 0.02), (-0.02, 0.03, 0.02)),
        leak((0.03, 0.01, 0.02), (-0.02, 0.01, 0.02)),
        leak((0.0, 0.01, 0.04), (0.0, 0.03, 0.01)),
        leak(second=(0.01, 0.03, 0.0)),
    ],
    ids=["overlapping", "back to back", "identical edges", "at exact rest", "no duration"],
)
def test_derivatives_by_every_number_match_the_closed_form(trial):
    exact = jax.jacfwd(lambda x: leak_exact(x, jnp.array([0.02, 0.045, 0.07, x.t1])))(trial)
    for found in (_forward(trial), _reverse(trial)):
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-8)


def test_reverse_gradient_through_long_spiking():
    def last_spike(x):
        trial = SCN.replace({"y0.r": x[0]}, g_Ca=x[1], amplitude=x[2], onset=x[3], duration=x[4])
        return hh.simulate(trial, rtol=1e-10).spike_times[8]

    x = np.array([0.01, 65, 1, 1680, 40])
    compiled = jax.jit(jax.grad(last_spike)).lower(x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20e6
    differences = [
        (last_spike(x + h) - last_spike(x - h)) / (2 * h.sum()) for h in np.diag(1e-6 * x)
    ]
    np.testing.assert_allclose(compiled(x), differences, rtol=2e-3)


def test_a_failed_trial_in_a_batch_harms_no_other():
    def final(tau):
        solution = hh.simulate(leak().replace(tau=tau), max_spikes=0)
        return solution.final[0], (solution.result, solution.spike_count)

    taus = jnp.array([0.05, jnp.nan, -1e-6, 0.02])
    (value, (result, count)), slope = jax.vmap(jax.value_and_grad(final, has_aux=True))(taus)
    expected = [hh.Result.ok, hh.Result.invalid, hh.Result.diverged, hh.Result.max_spikes]
    assert result.tolist() == expected
    assert count.tolist() == [0, -1, -1, 1]
    exact = jax.vmap(jax.value_and_grad(lambda tau: leak_exact(leak().replace(tau=tau), 0.1)))
    np.testing.assert_allclose([value[::3], slope[::3]], exact(taus[::3]), rtol=1e-6)
    assert np.isnan([value[1:3], slope[1:3]]).all()


def test_a_very_large_batch():
    taus = np.linspace(0.01, 0.05, 5000)
    found = jax.vmap(lambda tau: hh.simulate(leak().replace(tau=tau), ts=[0.03], max_spikes=1))(
        taus
    )
    exact = jax.vmap(lambda tau: leak_exact(leak().replace(tau=tau), 0.1))(taus)
    np.testing.assert_allclose(found.final[:, 0], exact, rtol=1e-7)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5(), diffrax.Euler()])
def test_any_diffrax_solver(solver):
    solution = hh.simulate(leak(), solver=solver, rtol=1e-9)
    np.testing.assert_allclose(solution["V"], leak_exact(leak(), solution.ts), rtol=3e-5)
    np.testing.assert_allclose(solution.spike_times, [0.01 + 0.02 * np.log(3)], rtol=1e-4)


def test_huge_pulses_are_solved_or_refused():
    trial = SCN.replace(amplitude=10_000, onset=0, t1=30)
    field = jax.jit(lambda t, y: trial.model.vector_field(t, y, 10_000.0))
    exact = solve_ivp(field, (0, 30), trial.y0, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(hh.simulate(trial).final, exact, rtol=1e-6, atol=1e-10)
    with pytest.raises(hh.Error, match="not finite"):
        hh.simulate(SCN.replace(amplitude=-10_000))


def test_the_step_limit_names_its_keyword():
    with pytest.raises(hh.Error, match="max_steps=") as caught:
        hh.simulate(SCN, max_steps=100)
    assert caught.value.result is hh.Result.max_steps


def test_new_values_never_recompile(compilations):
    hh.simulate(hh.Trial(Leak(), t1=1))
    compilations.clear()
    kinds = [int, float, np.float32, np.float64, np.int64, jax.device_put]
    for i in range(100):
        number = kinds[i % len(kinds)](1 + i)
        trial = hh.Trial(Leak(tau=number), hh.Pulse(number, 0, number), t1=number)
        hh.simulate(trial, rtol=1e-6 / (1 + i), ts=np.linspace(0, 1, i) if i % 2 else None)
    assert not compilations
