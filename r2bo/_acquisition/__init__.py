"""The public acquisition functions and schedules. `r2bo._engine` computes their values."""
