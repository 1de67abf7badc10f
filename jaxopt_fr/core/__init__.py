"""What every solver shares: the problem, the loop, the implicit rule and the fast path."""
