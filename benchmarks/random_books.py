"""Clear random books on random small networks, infeasible ones among them, and count the failures.

    python benchmarks/random_books.py [books] [exact|cone] [first seed]

Every result is checked apart from the solver: the limits on a fresh power flow of the awards, and
each block against its price.
"""

import sys
from collections import Counter

import measure  # noqa: F401
import numpy as np
from feeders import faults_of, limits_of, random_round, troubled_feeder

from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.dlmp.clearing import clear_on_network

BOOKS_FOR_EACH_NETWORK = 50


def main(books: int = 10_000, solver: str = "exact", first: int = 0) -> None:
    counts: Counter[str] = Counter({"failed": 0, "wrong": 0})
    for seed in range(first, first + books // BOOKS_FOR_EACH_NETWORK):
        limits = limits_of(troubled_feeder(np.random.default_rng(seed)))
        for number in range(BOOKS_FOR_EACH_NETWORK):
            arguments = random_round(np.random.default_rng([seed, number]), limits)
            counts["books"] += 1
            try:
                clearing = clear_on_network(*arguments, solver=solver)
            except ClearingError as error:
                counts["failed"] += 1
                print(f"network {seed}, book {number}: {error}", flush=True)
                continue
            if faults := faults_of(clearing, *arguments):
                counts["wrong"] += 1
                print(f"network {seed}, book {number}: {', '.join(faults)}", flush=True)
            counts.update({kind for kind, _ in clearing.events})
            counts["a limit binds"] += bool(clearing.binding)
            counts["load is shed"] += bool(clearing.shed_by)
    print(*(f"{name}: {count:,}" for name, count in counts.items()), sep="\n")
    sys.exit(bool(counts["failed"] + counts["wrong"]))


if __name__ == "__main__":
    main(*(int(word) if word.isdigit() else word for word in sys.argv[1:]))
