"""`python -m jaxopt_fr` runs the demo."""

from .demo import main

if __name__ == "__main__":
    raise SystemExit(main())
