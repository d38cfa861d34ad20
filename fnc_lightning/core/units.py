"""Convert between units as people and CF files spell them."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

__all__ = ["Conversion", "UnitError", "UnknownUnitError", "conversion", "metres_in"]

_LONGEST = 40
_METRES = dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0) | {"km": 1000.0}
_DEGREES = re.compile(r"(?:°|º|deg(?:rees?|s)?|dd|decimal degrees)[ _]?(n|north|e|east|t|true|w|west|s|south)?", re.I)
_TEMPERATURE = re.compile(r"(?:°|º|deg(?:rees?)?)?[ _]?(c|f|celsius|fahrenheit)|(?:°|deg(?:rees?)?)[ _]?(k)", re.I)
_FACTOR = re.compile(
    r"(1(?:000)*|0\.0*1|1(?:\.0)?e[-+]?\d+|\d+\.?\d*(?=\s))(?:\s+(?!/)|$)(.*)", re.I
)  # As in 1e-6, or 10 m.
_POWER = re.compile(r"(?<!\de)(?<=[^\W\d])(?:\^|\*\*)?(-?\d)(?![\w.])")  # As in CF's m3 s-1.
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−·⋅", "0123456789--  ")
# What pint does not know, or takes for something else, such as the millibarn.
_SPELLINGS = {
    "-": "1",
    "fraction": "1",
    "pu": "1",
    "p.u.": "1",
    "pct": "percent",
    "ppmv": "ppm",
    "ppb": "1e-9",
    "ppbv": "1e-9",
    "pptv": "1e-12",
    "mb": "mbar",
    "hpa": "hPa",
    "kpa": "kPa",
    "pa": "Pa",
    "mh2o": "meter_H2O",
    "m h2o": "meter_H2O",
    "mg/l": "mg/L",
    "ms-1": "m/s",
    "kmh": "km/h",
    "kmph": "km/h",
    "kts": "knot",
    "kn": "knot",
    "lps": "L/s",
    "cfs": "ft3/s",
    "gpm": "gallon/min",
    "mgd": "1e6 gallon/day",
}


class UnitError(ValueError):
    """One unit is not a multiple of the other."""


class UnknownUnitError(UnitError):
    """One of the two is not a unit that is known."""


@dataclass(frozen=True)
class Conversion:
    """A value becomes ``scale * value + offset``, and a difference ``scale * difference``. Either may be an array."""

    scale: Any = 1.0
    offset: Any = 0.0

    def __call__(self, values: Any) -> Any:
        return self.scale * values + self.offset


@cache
def conversion(given: str, wanted: str) -> Conversion:
    """Nothing is converted if either is empty. Raises `UnitError`."""
    given = " ".join(given.split())
    wanted = " ".join(wanted.split())
    if not given or not wanted or _plain(given) == _plain(wanted):
        return Conversion()
    sources = _meanings(given)
    targets = _meanings(wanted)
    for source in sources:
        for target in targets:
            if found := _between(source, target):
                return found
    if given.casefold() == wanted.casefold():
        return Conversion()
    if sources and targets:
        raise UnitError(f"{given} cannot be converted to {wanted}")
    raise UnknownUnitError(f"{wanted if sources else given} is not a known unit")


def metres_in(unit: str) -> float | None:
    """None if it is not a unit of length."""
    if not unit.strip() or unit in _METRES:
        return _METRES.get(unit)
    try:
        return conversion(unit, "m").scale
    except UnitError:
        return None


def _plain(unit: str) -> str:
    """In pint's spelling. Most files agree at this point, and are spared the time that pint takes to load."""
    unit = unit.translate(_SUPERSCRIPTS)
    if angle := _DEGREES.fullmatch(unit):
        return "-degree" if (angle[1] or "n")[0].lower() in "ws" else "degree"
    if (temperature := _TEMPERATURE.fullmatch(unit)) and temperature[1]:
        return f"deg{temperature[1][0].upper()}"
    if temperature:
        return "K"
    unit = _SPELLINGS.get(unit.lower(), unit) if unit not in ("kN", "Mb", "MB", "pA") else unit
    unit = re.sub(r"(?<=[^\W\d])\.(?=[^\W\d])|(?<=\d)\.(?=[^\W\de])", " ", unit)
    unit = _POWER.sub(r"**\1", unit)
    unit = re.sub(r" (\w+)\*\*-1$", r"/\1", unit)
    return "m" if _METRES.get(unit) == 1 else unit


@cache
def _registry() -> Any:
    import pint  # Slow to import, and to fill.

    return pint.UnitRegistry()


def _meanings(unit: str) -> list[tuple[float, Any]]:
    """A factor and a unit of pint's: as it is written, and then in lower case, for those who type capitals."""
    found = []
    for text in dict.fromkeys((_plain(unit), _plain(unit.lower()))):
        factor = -1.0 if text == "-degree" else 1.0
        if numbered := _FACTOR.fullmatch(text):
            factor = float(numbered[1])
            text = _plain(numbered[2]) if numbered[2] else ""
        # pint evaluates what it is given, and a tower of powers would never end.
        if len(text) > _LONGEST or re.search(r"[\d)]\s*(\*\*|\^)", text) or not 0 < abs(factor) < math.inf:
            continue
        with suppress(Exception):  # Its parser raises errors of many kinds.
            parsed = _registry().parse_units(text.removeprefix("-"))
            _registry().get_root_units(parsed, check_nonmult=False)
            found.append((factor, parsed))
    return found


def _between(source: tuple[float, Any], target: tuple[float, Any]) -> Conversion | None:
    registry = _registry()
    try:
        # To pint an angle is a plain number, like a percentage.
        if (
            len({"radian" in str(registry.Quantity(1.0, unit).to_root_units().units) for _, unit in (source, target)})
            > 1
        ):
            return None
        zero, one, far = (
            registry.Quantity(value * source[0], source[1]).to(target[1]).magnitude / target[0] for value in (0, 1, 100)
        )
    except (TypeError, ValueError, ArithmeticError):
        return None
    scale = float(f"{(far - zero) / 100:.14g}")
    is_linear = math.isfinite(scale) and math.isclose(one - zero, scale, rel_tol=1e-6)
    return Conversion(scale, float(f"{zero:.14g}")) if is_linear else None
