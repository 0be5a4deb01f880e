"""What became of each problem, and the table of counts."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

RIGHT, FLAGGED = "right", "flagged"


class Outcome(NamedTuple):
    """A verdict is RIGHT, FLAGGED (NaN or not converged), or words that say what is wrong."""

    solver: str
    family: str
    case: str  # enough to draw the problem again
    ours: str
    peer: str | None = None

    @property
    def is_wrong(self):
        return self.ours not in (RIGHT, FLAGGED)

    @property
    def is_missed(self):
        """Flagged, though the peer is right, or there is no peer and the problem has an answer."""
        return self.ours == FLAGGED and self.peer in (RIGHT, None)


def first_failure(**excesses):
    """RIGHT if every error, as a multiple of its bound, is at most one. NaN counts as too large."""
    return next((f"{name} {x:.2g}" for name, x in excesses.items() if not x <= 1), RIGHT)


def draws(seeds, count):
    """Each seed, of one or several, with the number of each draw."""
    return list(itertools.product(np.atleast_1d(seeds).tolist(), range(count)))


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def held_to_peer(bounds, peer_errors, floor):
    """No bound excuses what a plain peer gets right in the same precision, above a `floor`."""
    return {
        name: min(bounds[name], max(min(10 * error, 0.03), 4 * error, floor))
        for name, error in peer_errors.items()
        if np.isfinite(error)
    }


def failures(outcomes):
    """What keeps a sweep from passing: any wrong answer, or more than 1% missed."""
    missed = [outcome for outcome in outcomes if outcome.is_missed]
    wrong = [outcome for outcome in outcomes if outcome.is_wrong]
    return wrong + (missed if len(missed) > len(outcomes) / 100 else [])


def table(outcomes):
    def counts(verdicts):
        tally = collections.Counter(v if v in (RIGHT, FLAGGED) else "wrong" for v in verdicts if v)
        return [tally[key] if tally else "" for key in (RIGHT, FLAGGED, "wrong")]

    groups = collections.defaultdict(list)
    for outcome in outcomes:
        groups[outcome.solver, outcome.family].append(outcome)
    for outcome in outcomes:
        groups[outcome.solver, "~all"].append(outcome)
    titles = ["Solver", "Family", "Right", "Flagged", "Wrong", "Missed"]
    rows = [[*titles, "Peer right", "Peer flagged", "Peer wrong"], ["---"] * 9]
    for (solver, family), group in sorted(groups.items()):
        ours, peer = counts(o.ours for o in group), counts(o.peer for o in group)
        rows.append([solver, family.lstrip("~"), *ours, sum(o.is_missed for o in group), *peer])
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
