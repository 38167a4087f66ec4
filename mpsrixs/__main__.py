"""`python -m mpsrixs` is the command line."""

from mpsrixs.cli._app import main

if __name__ == "__main__":
    main()
