"""Results without shots.

Probabilities and heralded states rest on one idea: first a table over photon numbers, and then the
response of each detector, as a matrix. To follow a density matrix from its request to its numbers,
read the files in this order:

    wanted.py       The reports that are asked for, and the modes whose state is kept.
    choice.py       The one place that picks a method, by counting operations.
    tails.py        How many photons the table has to hold.
    counts.py       Counts that need no response: single Fock entries. `fock` computes those.
    amplitudes.py   The table of light that is pure up to a last loss.
    any_light.py    The table of any light: `form.py` makes one matrix of it, and `series` a table.
    signed.py       Click detectors in bright light, as signed sums of such tables.
    accuracy.py     The error of a result, and more digits where it is too large.

`click_patterns.py` and `totals.py` are quicker for clicks alone, and for one large total.
`moments` has the closed forms of means and covariances. The device asks `outcomes.py` and
`model.py`, or behind a post-selection `postselected.py` and `conditioned.py`.
"""
