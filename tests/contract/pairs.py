"""Chooses few cases in which every pair of choices meets."""

import random
from itertools import combinations, product


def pairs_in(case):
    return set(combinations(case.items(), 2))


def pairwise(factors, is_possible=lambda case: True):
    """Return cases as dicts. ``factors`` has each one's choices. The result is always the same."""
    cases = [
        case for values in product(*factors.values()) if is_possible(case := dict(zip(factors, values, strict=True)))
    ]
    random.Random(0).shuffle(cases)
    candidates = [(case, pairs_in(case)) for case in cases]
    left, chosen = set().union(*(pairs for _, pairs in candidates)), []
    while left:
        case, pairs = max(candidates, key=lambda candidate: len(candidate[1] & left))
        chosen.append(case)
        left -= pairs
    return chosen
