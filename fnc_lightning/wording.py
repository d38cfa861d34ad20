"""How scores and methods are written, on the terminal and in files alike."""

from collections.abc import Mapping
from typing import Any

__all__ = ["calibration_sentences", "goal_phrase", "method_name", "with_error"]


def goal_phrase(goal: str) -> str:
    return {"joint": "all variables", "parameter": "the parameter", "solution": "the solution"}.get(goal, goal)


def method_name(kind: str) -> str:
    return "kriging" if kind == "gaussian" else kind


def with_error(scores: Mapping[str, Any], name: str = "unexplained_variance") -> str:
    value = scores[name]
    error = scores[f"{name}_se"]
    return "–" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error and error > 1e-6 * value else "")


def calibration_sentences(found: Mapping[str, Any]) -> list[str]:
    """What a calibration found, as `Model.calibration` holds it."""
    sentences = [
        f"It rests on {found['readings']:,} readings, in {found['windows']:,} windows of {found['cases']:,} cases."
    ]
    for name, own in found["variables"].items():
        units = f" {own['units']}".rstrip()
        loud = f"a factor of {own['loud']:.3g}" if own["linear_below"] else f"{own['loud']:.2g}{units}"
        sentences.append(
            f"Beyond the instrument's noise, the simulator's {name} is typically off by {own['quiet']:.2g}{units} "
            f"where it is low, and by {loud} where it is high."
        )
    if found["freedom"] < 10:
        sentences.append(
            f"Large errors are common: they follow Student's t with {found['freedom']:.1f} degrees of freedom."
        )
    worth = ", ".join(f"{windows} are worth {worth:.1f}" for windows, worth in found["worth"].items())
    sentences.append(
        f"{found['lasting']:.0%} of that error's variance lasts through a case. So against it, windows do not count "
        f"in full: {worth}."
    )
    sentences += [f"All sensors {each}." for each in found["shared"]]
    opening = "Beyond that, the" if found["shared"] else "The"
    sentences += [f"{opening} sensor {each['sensor']} {each['finding']}." for each in found["sensors"]]
    if not found["sensors"]:
        sentences.append("No sensor stands out as faulty or shifted.")
    if population := found["population"]:
        ranges = [f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in population["ranges"].items()]
        sentences.append(
            f"{population['share']:.0%} of the prior now follows the past cases, and the rest the runs."
            + f" Nine cases in ten are expected to have {', '.join(ranges)}." * bool(ranges)
        )
    if (power := found.get("halves", 1)) < 1:
        sentences.append(
            f"Halves of the sensors disagree by more than these errors explain, so intervals are {power**-0.5:.2g} "
            "times as wide."
        )
    if (check := found["check"]) is None:
        sentences.append(
            "Without truth, an error that mimics another parameter cannot be seen, such as a gain on a rate that all "
            "sensors share. So the simulator is taken to be right on average, and the intervals' coverage was not "
            "checked. A few cases with known truth would show both."
        )
    else:
        widened = f" So the intervals were widened, until they covered {check['widened']:.0%}." * (check["power"] < 1)
        sentences.append(
            f"With their own truth left out, the 90% intervals of {check['cases']} cases covered it "
            f"{check['coverage']:.0%} of the time.{widened}"
        )
    return sentences
