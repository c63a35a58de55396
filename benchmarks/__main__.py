"""`python -m benchmarks [name ...]` prints the published tables; by default, all."""

import importlib
import sys

PROGRAMS = {
    "race": "benchmarks.race",
    "cutest": "benchmarks.cutest",
    "verdicts": "benchmarks.verdicts",
    "speed": "benchmarks.speed",
    "fits": "benchmarks.fits",
    "scaling": "benchmarks.scaling",
    "accuracy": "benchmarks.accuracy",
    "acceleration": "benchmarks.acceleration",
    "budgets": "examples.budgets",
    "digits": "examples.digits",
}

if unknown := set(sys.argv[1:]) - set(PROGRAMS):
    sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from {list(PROGRAMS)}.")
for name in sys.argv[1:] or PROGRAMS:
    importlib.import_module(PROGRAMS[name]).main()
