"""Cut fixes into trips, from a file or live, with the same compiled state machines.

`live` feeds a machine a fix at a time, and `batches` a whole log. In the default one, `auto`,
`screening` puts fixes in order, `plausibility` says which to believe, and `rules` starts and ends
trips, on the evidence of `motion`, `ignition` and `silence`. The other machine is `paper`.
"""
