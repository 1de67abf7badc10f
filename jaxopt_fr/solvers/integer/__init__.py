"""Integer linear programs: branch and bound, with cuts, on a dual simplex."""
