"""Any detectors, as sums of Gaussian states.

Every report is a combination of the operators `zⁿ`, and each of those leaves a Gaussian state.
`rules.py` chooses the points `z` and their factors, `radii.py` the circles that they lie on, and
`terms.py` adds up the states. `choice.py` takes the quickest way that is accurate enough.
"""
