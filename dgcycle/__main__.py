"""``python -m dgcycle`` is the ``dgcycle`` command."""

from dgcycle.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
