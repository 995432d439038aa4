"""`python -m sdc` is the `sdc` command."""

from sdc.cli.main import main

if __name__ == "__main__":
    main()
