"""How the processes of `models.processes` are computed.

`terms` are formulas; `sources` and `jumps` give their arrays; `moment` works them out at one time.
`values` takes them through time by the exact `scan`, or by `blocks`, which the other modules serve.
"""
