"""The state of an acquisition function, how it is built, and the value computed from it."""
