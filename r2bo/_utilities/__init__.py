"""The R2 utilities U(Y) = E_theta[max_y s_theta(y)], their forms, and greedy selection."""
