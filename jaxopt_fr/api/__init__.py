"""The public calls: check the input, build a flat problem, run it and attach derivatives."""
