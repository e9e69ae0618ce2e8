"""Stops: the events that tell of them, how long they last, and the ones that are planned."""
