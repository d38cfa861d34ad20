"""The one place that decides what a layout is chosen to minimise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR, is_hidden
from fnc_lightning.design.averaged import Averaged
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.goals import Goal, goal_variables
from fnc_lightning.design.monitoring import Monitoring
from fnc_lightning.design.objective import Learning, Objective
from fnc_lightning.design.scenarios import Scenarios
from fnc_lightning.design.schedule import Schedule
from fnc_lightning.inference.routes import pools_by_particles
from fnc_lightning.sensors.evidence import Evidence, joined_sites
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.real_sensors import real_readings, real_sites

__all__ = ["Question"]


@dataclass(frozen=True)
class Question:
    """What sensors are placed to learn, and how they will be used.

    Attributes:
        sensors: All kinds that may be placed or are installed.
    """

    surrogate: Surrogate
    evidence: Evidence
    goal: Goal
    schedule: Schedule
    sensors: Sequence[Observation]

    @property
    def by_scenarios(self) -> bool:
        """Whether the model's likelihood is tried on particles. If not, design works on a mixture of Gaussians.

        For one window whose conditions are settled, that of the kept runs gives better layouts, and is quicker.
        """
        surrogate = self.surrogate
        numbers_only = set(goal_variables(surrogate.spaces, self.goal).values()) == {VECTOR}
        if not ((surrogate.has_likelihood or surrogate.pooler) and numbers_only):
            return False
        if self.schedule.windows > 1 or len(self.evidence) > 1:
            return True
        conditions_to_come = surrogate.has_likelihood and CONDITIONS in surrogate.spaces and self.evidence.is_empty
        reads_areas = any(each.averages for each in self.sensors)
        return (conditions_to_come or surrogate.calibration is not None) and not reads_areas

    @property
    def windows(self) -> int:
        """That the forecast is for. Each window's solution is its own, so a goal that includes it gets one."""
        fields = goal_variables(self.surrogate.spaces, self.goal).values()
        return self.schedule.windows if all(map(is_hidden, fields)) else 1

    @property
    def limits(self) -> list[str]:
        """What of the schedule the forecast leaves out."""
        limits = []
        if self.windows < self.schedule.windows:
            limits.append(
                "The goal includes the solution, which each window has anew, so the forecast is for one window."
            )
        if self.schedule.conditions is not None and not (self.by_scenarios or self.surrogate.pools_exactly):
            limits.append(
                "The layout is for the runs' conditions, and not the table's. Those take a model that is trained with "
                "--surrogate field, and a goal of hidden numbers."
            )
        return limits

    def objective(self, constraints: Constraints, seed: int) -> Objective:
        surrogate = self.surrogate
        if self.by_scenarios and constraints.region is None:
            scenarios = Scenarios(surrogate, self.evidence, self.schedule, seed)
            return Monitoring(scenarios, goal_variables(surrogate.spaces, self.goal), constraints)
        evidence = replace(
            self.evidence, windows=tuple(real_readings(surrogate, each) for each in self.evidence.windows)
        )
        if self.windows > 1 or len(evidence) > 1:
            # A Gaussian's error depends on where it was read, and not on what.
            read = joined_sites([each.sites for each in self.evidence.windows])
            read = read.select(np.unique(read.positions, axis=0, return_index=True)[1])
            constraints = replace(
                constraints, existing=read.join(constraints.existing) if constraints.existing else read
            )
            evidence = Evidence.empty(surrogate.spaces[SOLUTION])
        sensors = list(self.sensors)
        if surrogate.calibration is not None:
            anywhere = Sites.of(surrogate.spaces[SOLUTION].domain.nodes[:1], sensors[0])
            sensors.append(real_sites(surrogate, anywhere).observation)
        source = surrogate.kriging if self.windows > 1 and not pools_by_particles(surrogate) else surrogate
        belief = source.belief(evidence, sensors)
        if self.windows > 1 or surrogate.calibration is not None:
            belief = Averaged(belief, surrogate, self.windows)
        unread = CONDITIONS in surrogate.spaces and evidence.is_empty and not np.isfinite(evidence.conditions).any()
        return Learning(belief, self.goal, constraints, seed, conditions_known=unread)
