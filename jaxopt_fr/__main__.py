"""`python -m jaxopt_fr` is the `jaxopt_fr` command."""

from .command.main import main

if __name__ == "__main__":
    raise SystemExit(main())
