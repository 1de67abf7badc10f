"""Linear algebra that knows nothing of optimization problems.

Small factorizations are written in `lax`, because a LAPACK call would keep a solve out of a native
CPU kernel. Larger ones call LAPACK.
"""
