import pytest

from fnc_lightning.core.units import UnitError, UnknownUnitError, conversion


@pytest.mark.parametrize(
    ("given", "wanted", "ten_becomes"),
    [
        ("°C", "K", 283.15),
        ("F", "degC", -110 / 9),
        ("mg m-3", "µg/m³", 1e4),
        ("UG/L", "mg/l", 0.01),
        ("PPB", "ppm", 0.01),
        ("%", "1", 0.1),
        ("mb", "Pa", 1000),
        ("kW", "MW", 0.01),
        ("m.s-1", "km/h", 36),
        ("cfs", "m3 s-1", 10 * 0.3048**3),
        ("1000 m3/d", "m3/d", 1e4),
        ("°W", "degrees_east", -10),
        ("NTU", "ntu", 10),
    ],
)
def test_conversions(given, wanted, ten_becomes):
    assert conversion(given, wanted)(10) == pytest.approx(ten_becomes)


@pytest.mark.parametrize(("given", "wanted"), [("kg", "m"), ("degree", "%"), ("dB", "1"), ("ppm", "mg/l")])
def test_what_cannot_be_converted(given, wanted):
    with pytest.raises(UnitError, match="cannot be converted"):
        conversion(given, wanted)


@pytest.mark.parametrize("given", ["raw", "m AOD", "(", "2", "9**9**9"])
def test_what_is_no_unit(given):
    with pytest.raises(UnknownUnitError):
        conversion(given, "1")
