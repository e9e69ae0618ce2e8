"""Cut fixes into trips, from a file or live, with one compiled state machine.

A vehicle's fixes go through `screening`, which puts them in order and drops wild ones, and then
through `rules`, which starts and ends trips. `live` feeds it a fix at a time, `batches` a log.
"""
