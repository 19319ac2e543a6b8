"""The searches with the arguments of `botorch.optim`'s. Each is a front to `r2bo._search`."""
