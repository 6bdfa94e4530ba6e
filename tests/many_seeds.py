"""Run a random-model test on more seeds than CI has time for.

    python tests/many_seeds.py tests/replacement/test_against_brute_force.py 1000 6000

The module's `check_seed` is called for each seed from the first number up to the second.
"""

import sys
import traceback
import warnings
from importlib import import_module
from pathlib import Path


def main(path, first, stop):
    sys.path.insert(0, str(Path(path).parent))
    warnings.simplefilter("error", RuntimeWarning)
    check_seed, failures = import_module(Path(path).stem).check_seed, 0
    for seed in range(int(first), int(stop)):
        try:
            check_seed(seed)
        except Exception as error:
            failures += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"seed {seed}: {error!r:.200} at {place.name}: {place.line}", flush=True)
    print(f"{failures} of {int(stop) - int(first)} seeds failed")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
