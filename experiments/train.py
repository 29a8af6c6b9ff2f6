"""Train a forecaster with its error head. The same program as `tsl train`."""

import sys

from tsl.cli import run

if __name__ == "__main__":
    run(["train", *sys.argv[1:]])
