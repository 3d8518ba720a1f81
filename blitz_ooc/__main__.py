"""`python -m blitz_ooc`."""

from blitz_ooc.cli import main

if __name__ == "__main__":
    main()
