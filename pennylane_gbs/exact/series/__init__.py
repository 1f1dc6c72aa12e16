"""The table of any light over the photon numbers `n` of some detectors, as a power series.

Let `ρ_n` be the state of the kept modes when the detectors get `n`, times the chance of that. Its
Bargmann function in the kept kets and bras `x` is the coefficient of `zⁿ` in a Gaussian `F(z, x)`.
This is the algorithm of De Prins, Yao, Apte and Miatto (arXiv:2303.08879), here also for shared
detectors and dark counts.

Cut the matrix `M` of `form.py` into the rows `h` of the detectors, the rows `o` of the kept modes
and the last row, and let `Z` hold the `z` of each row in `h`. To multiply a series by `Z` is to
take its coefficient at one photon fewer. So three further series follow from those before them:

    u = Z M_h (u, x F, F),    U = Z M_hh (U + F I),    q = u + Z M_hh q.

`F` then obeys two equations, in which `|n|` is the total of `n`:

    in the detectors:     2 |n| F = tr U + x·M_oh q + M_last,h q + 2 Σ_d rate_d z_d F,
    in the kept modes:    ∂_x F = M_o (u, x F, F).

In the Fock basis, `x` and `∂_x` are the ladder operators. The first line gives the probabilities.
The second gives each further entry, as Euler's mean over its kets and bras. With a displacement it
is unstable by itself, so the first line is added to it with the weight `SHARE`.

`cells.py` numbers the patterns and the entries. `compiled.py` runs the recurrence and its adjoint,
`plain.py` is the same for higher derivatives and more digits, and `table.py` is the way in.
"""
