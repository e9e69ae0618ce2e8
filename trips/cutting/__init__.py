"""Cut fixes into trips, from a file or live."""
