"""One partition's work with no broker in sight: decode, order, apply, and hand back a batch."""
