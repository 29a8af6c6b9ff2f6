"""Train a forecaster with its error head. The same program as `tsl train`."""

import sys

from tsl.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
