"""`python -m jqpso` is the `jqpso` command."""

from jqpso._cli.main import main

if __name__ == "__main__":
    main()
