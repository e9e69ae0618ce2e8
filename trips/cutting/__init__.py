"""Cut fixes into trips, from a file or live, with the same compiled state machines.

`live` feeds a machine a fix at a time, and `batches` a whole log. In the default one, `auto`, fixes
go through `screening`, which puts them in order and drops wild ones, and then through `rules`,
which starts and ends trips. The other is `paper`.
"""
