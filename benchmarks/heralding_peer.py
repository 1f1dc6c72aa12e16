"""Time MrMustard for `heralding.py`. It has its own environment, and imports no PennyLane.

Slicing `fock_array` is as quick as projecting on `Number` states, and quicker than a stellar
decomposition. With loss, the table of the mixed state has two million entries. It is far quicker to
tabulate the pure state, and to apply the attenuators in the Fock basis.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
from common import seconds
from mrmustard import math
from mrmustard.lab import Attenuator, BSgate, SqueezedVacuum

HERALDS = (5, 7)
LOST = 12  # the most photons that a mode can lose; `heralding.py` checks that it is enough


def pure_state(x):
    state = SqueezedVacuum(0, x[0], x[3])
    for mode in (1, 2):
        state = state >> SqueezedVacuum(mode, x[mode], x[3 + mode])
    for k, pair in enumerate(((0, 1), (1, 2), (0, 1))):
        state = state >> BSgate(pair, x[6 + k], x[9 + k])
    return state


def lossless(target):
    shape = (*(n + 1 for n in HERALDS), len(target))

    def fidelity(x):
        ket = pure_state(x).fock_array(shape)[HERALDS]
        return abs(target @ ket) ** 2 / jnp.vdot(ket, ket).real

    return fidelity


def lossy(target, transmission):
    def channel(size):
        """Its axes are the bra's output and input, and then the ket's."""
        return Attenuator(0, transmission).fock_array((size, size + LOST) * 2)

    detectors = [jnp.diag(channel(n + 1)[n, :, n, :]) for n in HERALDS]
    loss = channel(len(target))
    shape = (*map(len, detectors), len(target) + LOST)

    def fidelity(x):
        ket = pure_state(x).fock_array(shape)
        heralded = jnp.einsum("a,b,abi,abj->ij", *detectors, ket.conj(), ket)
        rho = jnp.einsum("aibj,ij->ab", loss, heralded)
        return (target @ rho @ target / jnp.trace(rho)).real

    return fidelity


def main():
    math.change_backend("jax")
    jax.config.update("jax_enable_x64", True)
    point, transmission, target, calls = json.loads(sys.argv[1])
    x, target = jnp.array(point), jnp.array(target)

    start = time.perf_counter()
    fidelity = lossless(target) if transmission == 1 else lossy(target, transmission)
    step = jax.jit(jax.value_and_grad(fidelity))
    value, gradient = jax.block_until_ready(step(x))
    first = time.perf_counter() - start

    each = seconds(lambda: jax.block_until_ready(step(x)), calls)
    print(json.dumps([each, float(value), gradient.tolist(), first - each]))


if __name__ == "__main__":
    main()
