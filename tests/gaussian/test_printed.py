"""Matrices that were printed with few digits."""

import numpy as np
import optics
import pytest
from scipy.stats import unitary_group

import pennylane_gbs as gbs

FORMS = [f"%.{digits}{kind}" for digits in (6, 8, 10) for kind in "fg"]
pytestmark = pytest.mark.parametrize("form", FORMS)


def printed(array, form):
    if np.iscomplexobj(array):
        return printed(array.real, form) + 1j * printed(array.imag, form)
    return np.char.mod(form, array).astype(float)


@pytest.mark.parametrize("modes", [1, 3, 30])
@pytest.mark.parametrize("thermal_modes", [0, 1])
def test_a_covariance_moves_no_further_than_its_digits(form, modes, thermal_modes):
    for seed in range(8):
        symplectic = optics.random_symplectic(modes, seed, 0.4 / modes**0.5)
        cov = symplectic * np.tile(1 + (np.arange(modes) < thermal_modes), 2) @ symplectic.T
        given = printed(cov, form)
        state = gbs.GaussianState.from_covariance(given)
        assert np.linalg.norm(state.covariance() - given) <= 1.01 * np.linalg.norm(cov - given)
        assert ("pure" in repr(state)) == (not thermal_modes)
    with pytest.raises(ValueError, match="not physical"):
        gbs.GaussianState.from_covariance(printed(np.diag([0.5, 1.9999]), form))


def test_a_little_heat_is_kept(form):
    state = gbs.GaussianState.from_covariance(printed(1.00001 * np.eye(40), form))
    assert state.mean_photons == pytest.approx(np.full(20, 5e-6))


@pytest.mark.parametrize("modes", [2, 30])
@pytest.mark.parametrize("name", ["Interferometer", "lossy Interferometer", "GaussianTransform"])
def test_gates_and_programs(form, modes, name):
    for seed in range(4):
        matrix = unitary_group.rvs(modes, random_state=seed)
        if name == "GaussianTransform":
            matrix = optics.random_symplectic(modes, seed, 0.4 / modes**0.5)
        matrix[:, 0] *= 0.5 if "lossy" in name else 1
        exact, found = (
            optics.state_of(
                [("Squeezing", (0.5, 0), range(modes)), (name.split()[-1], (x,), range(modes))],
                modes,
            )
            for x in (matrix, printed(matrix, form))
        )
        error = np.abs(matrix - printed(matrix, form)).max()
        assert found.covariance() == pytest.approx(exact.covariance(), abs=100 * error)
        gbs.GaussianState.from_covariance(found.covariance())  # it is physical to all digits
        with pytest.raises(ValueError, match="6 digits"):
            optics.state_of(
                [(name.split()[-1], (printed(1.001 * matrix, form),), range(modes))], modes
            )


def test_matrices_in_a_program(form):
    def array(name, matrix, kind="float"):
        rows = (
            ", ".join(str(x).strip("()") for x in row) for row in printed(matrix, form).tolist()
        )
        return f"{kind} array {name} =\n    " + "\n    ".join(rows) + "\n"

    symplectic, unitary = optics.random_symplectic(6, 0), unitary_group.rvs(6, random_state=0)
    text = (
        "name p\nversion 1.0\n"
        + array("V", symplectic @ symplectic.T)
        + array("U", unitary, "complex")
    )
    state = gbs.GaussianState.from_program(
        text + "Gaussian(V) | 0,1,2,3,4,5\nInterferometer(U) | 0,1,2,3,4,5"
    )
    assert state.mean_photons.sum() == pytest.approx((symplectic**2).sum() / 4 - 3, abs=1e-4)
