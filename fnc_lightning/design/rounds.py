"""The state of an adaptive design between its rounds."""

from dataclasses import dataclass, replace

import numpy as np

from fnc_lightning.design.planner import Planner, checked_count
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.sites import Sites

__all__ = ["Rounds"]


@dataclass
class Rounds:
    """Users' campaigns and adaptive trials both go through this.

    Attributes:
        planner: With the readings so far, and what is left of the budget.
        to_come: How many sensors are still to be placed; 0 if that is not known.
        plan: For all of those.
        asked: The sensors of the round that has not been read yet.
        later: The plan once they are read.
    """

    planner: Planner
    to_come: int = 0
    plan: Sites | None = None
    asked: Sites | None = None
    later: Sites | None = None

    def ask(self, count: int) -> Sites:
        self.asked, self.later = self.planner.next_round(count, max(0, self.to_come - checked_count(count)), self.plan)
        return self.asked

    def tell(self, read: Evidence, bought: Sites) -> None:
        """With one window a round, all rounds read the same snapshot. With more, each has windows of its own."""
        before = self.planner.evidence
        same = self.planner.schedule.windows == len(before) == len(read) == 1 and _agree(before, read)
        evidence = before.with_sensors(read) if same else before.with_windows(read)
        constraints = self.planner.constraints.after_buying(bought)
        self.planner = replace(self.planner, evidence=evidence, constraints=constraints)
        self.plan = self.later
        self.to_come = max(0, self.to_come - len(bought))


def _agree(before: Evidence, read: Evidence) -> bool:
    """Readings under other conditions are of another window."""
    known = all(np.isfinite(each.conditions).any() for each in (before, read))
    return not known or np.array_equal(before.conditions, read.conditions, equal_nan=True)
