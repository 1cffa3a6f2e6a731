"""`python -m layerkit`."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="layerkit")
