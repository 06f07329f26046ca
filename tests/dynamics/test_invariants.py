import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import hhjax as hh
from hhjax.models import SCN, HodgkinHuxley, Pyramidal, Vibrissa
from tests.toys import HindmarshRose, Latch, Leak, Targets


@pytest.mark.parametrize(
    ("model", "potentials", "stable", "growth"),
    [
        (SCN(), [-58.117491, -55.931201, -27.749495], [False, False, True], 0.0529),
        (Pyramidal(), [-70.371948, -60.664069, -32.60236], [True, False, False], 0.096),
        (Vibrissa(g_Na=0, g_AHP=0), [-65.90127, -52.679003, -50.01842], [1, 0, 1], 0.0349),
    ],
)
def test_the_measured_equilibria(model, potentials, stable, growth):
    found = hh.equilibria(model)
    np.testing.assert_allclose(found.V, potentials, atol=1e-6, rtol=0)
    assert found.stable.values.tolist() == stable
    assert found.eigenvalues[1, 0].item() == pytest.approx(growth, abs=5e-5)
    np.testing.assert_array_equal(found.state.sel(state_name="V"), found.V)
    assert found.V.units == "mV"


def test_equilibria_in_any_unit_far_away_and_close_together():
    assert hh.equilibria(Leak(), current=30).V.values == pytest.approx([29.93])
    assert hh.equilibria(Leak()).eigenvalues.item() == pytest.approx(-50)
    assert hh.equilibria(Latch(edge=1 - 1e-5)).V.values == pytest.approx([-1, 1 - 1e-5, 1])


def test_a_conserved_quantity_keeps_its_starting_value():
    class Channel(hh.Model):
        state_names = ("V", "shut", "open")
        initial_state = (0.0, 2.0, 0.0)

        def vector_field(self, t, y, current):
            flux = 3 * y[1] - y[2]
            return jnp.stack([y[2] - y[0], -flux, flux])

    found = hh.equilibria(Channel())
    np.testing.assert_allclose(found.state, [[1.5, 0.5, 1.5]])
    np.testing.assert_allclose(found.eigenvalues, [[-1, -4]])


def test_a_files_pulses_are_over_and_lasting_forcing_is_refused(load):
    model = load("par a=0\nv'=-v+heav(t-5)+7*heav(t-1)*heav(90-t)+a*sin(t)")
    assert hh.equilibria(model).V.values == pytest.approx([1])
    with pytest.raises(hh.InputError, match="vary with time"):
        hh.equilibria(type(model)(a=1))
    with pytest.raises(hh.InputError, match="current="):
        hh.equilibria(model, current=1)
    with pytest.warns(UserWarning, match="no equilibrium"):
        assert not hh.equilibria(load("v'=1+v^2")).sizes["equilibrium"]


def test_the_squids_two_cycles_against_scipy():
    model = HodgkinHuxley()
    found = hh.cycles(model, current=8)
    assert found.stable.values.tolist() == [False, True]
    assert found.period[1] == pytest.approx(16.011213, abs=1e-6)
    assert found.orbit[1, 0, 0] == pytest.approx(-10)

    @jax.jit
    def variational(t, z):
        def field(y):
            return model.vector_field(t, y, 8.0)

        return jnp.append(field(z[:4]), jax.jacfwd(field)(z[:4]) @ z[4:].reshape(4, 4))

    for i in range(2):
        y, period = found.orbit.values[i, 0], found.period[i].item()
        start = np.append(y, np.eye(4))
        end = solve_ivp(variational, (0, period), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        flow = np.asarray(model.vector_field(0.0, y, 8.0))
        assert abs((end[:4] - y) @ flow / (flow @ flow)) < 1e-7 * period
        np.testing.assert_allclose(end[:4], y, rtol=1e-6)
        exact = np.sort(abs(np.linalg.eigvals(end[4:].reshape(4, 4))))
        np.testing.assert_allclose(np.sort(abs(found.multipliers[i])), exact, atol=1e-5)


def test_nested_cycles_in_closed_form():
    found = hh.cycles(Targets())
    radii = np.hypot(*found.orbit.values[:, 0].T)
    np.testing.assert_allclose(np.sort(radii), [1, 2, 3], rtol=1e-7)
    np.testing.assert_allclose(found.period, 2 * np.pi / 3, rtol=1e-9)
    exponents = np.array([-2 * 24 / 30, 8 * 15 / 180, -18 * 40 / 830]) * 2 * np.pi / 3
    np.testing.assert_allclose(
        found.multipliers[np.argsort(radii), 1], np.exp(exponents), rtol=1e-6
    )


def test_shares_are_the_areas_of_the_basins():
    box = {"V": (-3, 3), "w": (-3, 3)}
    found = hh.attractors(Targets(), starts=2000, ranges=box)
    assert found.bistability == "two_oscillations"
    inner = np.argmin(np.hypot(*found.state.values.T))
    assert found.share[inner] == pytest.approx(4 * np.pi / 36, abs=0.03)
    assert found.share.sum() == pytest.approx(1)
    xr.testing.assert_identical(hh.attractors(Targets(), seed=3), hh.attractors(Targets(), seed=3))
    assert (hh.attractors(Targets()).share > 0.1).all(), "the box grows to hold the outer cycle"


@pytest.mark.parametrize(
    ("model", "current", "kind"),
    [
        (SCN(), 0, "steady_and_oscillating"),
        (SCN(g_Ca=0), 0, "monostable"),
        (Latch(), 0, "two_steady_states"),
        (HodgkinHuxley(), 6.2, "monostable"),
        (HodgkinHuxley(), 6.3, "steady_and_oscillating"),
        (HodgkinHuxley(), 9.7, "steady_and_oscillating"),
        (HodgkinHuxley(), 9.9, "monostable"),
    ],
)
def test_the_type_of_bistability(model, current, kind):
    assert hh.attractors(model, current=current, starts=64).bistability == kind


def test_starts_keep_to_where_the_field_is_defined(load):
    found = hh.attractors(load("v'=(1-v^2)*v*sqrt(1.1-v)\ninit v=1"), ranges={"v": (-1.1, 9)})
    np.testing.assert_allclose(found.share, 0.5, atol=0.1)


def test_chaos_hides_no_stable_cycle():
    """It passes close to unstable ones, some of which a single kick does not dislodge."""
    found = hh.attractors(HindmarshRose(drive=3.2), starts=32)
    assert (found.regime.values.tolist(), found.share.item()) == ([hh.Regime.irregular], 1)


def test_basins():
    values = np.linspace(-3.1, 3.2, 9)
    found = hh.basins(Targets(), {"V": values, "y0.w": values})
    reached = np.hypot(*found.state.values.T)[found.basin]
    np.testing.assert_allclose(
        reached, np.where(np.hypot(*np.meshgrid(values, values)) < 2, 1, 3), 1e-3
    )


def test_a_map_of_bistability_follows_the_cubics_discriminant():
    edges, currents = np.linspace(-0.8, 0.8, 7), np.linspace(-1, 1, 14)
    found = hh.bistability(Latch(), {"edge": edges, "current": currents})
    exact = [[np.isreal(np.roots([-1, e, 1, i - e])).all() for i in currents] for e in edges]
    np.testing.assert_array_equal(found.bistability == hh.Bistability.two_steady_states, exact)
    np.testing.assert_array_equal(found.attractors, 1 + np.array(exact))


def test_a_map_finds_a_rest_with_a_tiny_basin():
    found = hh.bistability(HodgkinHuxley(), {"current": [6, 6.3, 8, 9.7, 10]}, starts=4)
    assert found.attractors.values.tolist() == [1, 2, 2, 2, 1]


def test_complex_values_are_saved(tmp_path):
    found = hh.equilibria(SCN())
    for name in ("found.nc", "found.csv"):
        hh.save(found, tmp_path / name)
    with xr.open_dataset(tmp_path / "found.nc") as saved:
        values = saved.eigenvalues_real + 1j * saved.eigenvalues_imag
        np.testing.assert_array_equal(values, found.eigenvalues)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hh.equilibria(hh.Trial(Latch(), t1=1)), "trial.model"),
        (lambda: hh.equilibria(Latch), "instance"),
        (lambda: hh.equilibria(Latch(), current=np.nan), "current must be finite"),
        (lambda: hh.attractors(Latch(), ranges={"V": (1, 0)}), "low, high"),
        (lambda: hh.attractors(Latch(), starts=0), "starts"),
        (lambda: hh.basins(Latch(), {"W": [0]}), "y0.V"),
        (lambda: hh.bistability(Latch(), {"egde": [0]}), "Did you mean 'edge'"),
        (lambda: hh.bifurcations(SCN(), "g_Na", (-1, 1)), "cannot be negative"),
        (lambda: hh.bifurcations(Latch(), "edge", (1, 1)), "two different"),
        (lambda: hh.phase_response(Latch()), "needs one cycle"),
        (lambda: hh.phase_response(Targets(), hh.Step(1)), "that ends"),
        (lambda: jax.jit(lambda x: hh.equilibria(Latch(edge=x)))(0.0), "cannot run under"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(hh.InputError, match=cause):
        call()
