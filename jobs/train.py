"""`intentgc train` for spark-submit, with the same options."""

import sys

from intentgc.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
