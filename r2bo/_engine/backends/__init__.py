"""The back ends, which compute the same values by different means."""
