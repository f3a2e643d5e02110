"""`python -m jlrlm`."""

from jlrlm.cli import main

if __name__ == "__main__":
    main()
