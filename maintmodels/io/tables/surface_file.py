"""Surface patches and material constants from tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.io.tables.cells import Layout
from maintmodels.io.tables.sheet import Sheet, reading, stem
from maintmodels.reliability.fatigue import CONSTANTS, EntryError, Material, Surface

#: Other names that a column may have.
_NAMES = {
    "area": ("surface area", "patch area"),
    "strain_amplitude": ("strain", "amplitude", "epsilon a", "eps a"),
    "temperature": ("temp", "t"),
    "modulus": ("e", "young's modulus", "youngs modulus", "elastic modulus"),
    "strength_coefficient": ("fatigue strength coefficient", "sigma f"),
    "strength_exponent": ("fatigue strength exponent", "b"),
    "ductility_coefficient": ("fatigue ductility coefficient", "epsilon f", "eps f"),
    "ductility_exponent": ("fatigue ductility exponent", "c"),
}
_KEYS = {stem(name): key for key, names in _NAMES.items() for name in (key, *names)}
_STRAIN_UNITS = {"%": 1e-2, "percent": 1e-2, "‰": 1e-3, "mm/m": 1e-3} | dict.fromkeys(
    ("microstrain", "\xb5m/m", "\u03bcm/m", "um/m", "\xb5\u03b5", "\u03bc\u03b5"), 1e-6
)
_STRESS_UNITS = {"pa": 1e-6, "kpa": 1e-3, "gpa": 1e3, "psi": 6.894757e-3, "ksi": 6.894757}
_STRESS_UNITS |= dict.fromkeys(("mpa", "n/mm2", "n/mm²"), 1.0)
#: No metal is cycled at a larger amplitude: such numbers are per cent.
_MAX_STRAIN = 0.1


def read_patches(source: Any, shape: float, material: Any, layout: Layout) -> Surface:
    """`material` is a Material, a table of one, or None if the patches carry their constants."""
    scale = ""
    if material is not None and not isinstance(material, Material):
        with _table(material, layout.updated(sheet=None)) as (sheet, columns):
            if len(sheet.rows) > 1:
                _require(sheet, columns, "temperature")
            material = _material(sheet, columns, by_temperature=True)
            scale = _scale(sheet, columns)
    with _table(source, layout) as (sheet, columns):
        _require(sheet, columns, "area", "strain_amplitude")
        if material is None:
            material = _material(sheet, columns, by_temperature=False)
        elif own := [columns[key] for key in CONSTANTS if key in columns]:
            sheet.notes.append(f"`material` was used, and not {sheet.listed(own, ', ')}.")
        if scale and (own_scale := _scale(sheet, columns)) not in ("", scale):
            raise InputError(f"has temperatures in {own_scale}, the material in {scale}. Use one.")
        needs_heat = material.temperature is not None and "temperature" in columns
        return Surface(
            area=sheet.checked_numbers(columns["area"]),
            strain_amplitude=_strains(sheet, columns["strain_amplitude"]),
            temperature=sheet.checked_numbers(columns["temperature"]) if needs_heat else None,
            material=material,
            shape=shape,
        )


@contextmanager
def _table(source: Any, layout: Layout) -> Iterator[tuple[Sheet, dict[str, int]]]:
    with reading(source, layout, lambda name: stem(name) in _KEYS) as sheet:
        columns: dict[str, int] = {}
        for column in sheet.columns:
            key = _KEYS.get(stem(sheet.names[column]))
            if key and columns.setdefault(key, column) != column:
                both = sheet.listed([columns[key], column])
                raise InputError(f"the {key} may be {both}. Rename or remove one.")
        try:
            yield sheet, columns
        except EntryError as error:
            row = sheet.rows[error.position]
            raise InputError(f"row {row}: {error.key} {error.problem}") from None


def _require(sheet: Sheet, columns: dict[str, int], *keys: str, cure: str = "") -> None:
    for key in keys:
        if key not in columns:
            raise sheet.lacks(key, cure)


def _material(sheet: Sheet, columns: dict[str, int], by_temperature: bool) -> Material:
    _require(sheet, columns, *CONSTANTS, cure="" if by_temperature else ", or give `material`")
    keys = list(CONSTANTS)
    if by_temperature and "temperature" in columns:
        keys.append("temperature")
    values: dict[str, Any] = {key: sheet.checked_numbers(columns[key]) for key in keys}
    # Only the ratio of these two counts, so they need one unit.
    units = [sheet.unit(columns[key]).lower() for key in ("modulus", "strength_coefficient")]
    if units[0] != units[1] and all(unit in _STRESS_UNITS for unit in units):
        values["modulus"] *= _STRESS_UNITS[units[0]] / _STRESS_UNITS[units[1]]
    values["ductility_coefficient"] *= _strain_unit(sheet, columns["ductility_coefficient"])
    if (is_low := values["modulus"] <= values["strength_coefficient"]).any():
        problem = "is below the strength_coefficient. Give both in one unit."
        raise EntryError("modulus", is_low.argmax(), problem)
    if len(sheet.rows) == 1:
        values = {key: column[0] for key, column in values.items()}
    return Material(**values)


def _strain_unit(sheet: Sheet, column: int) -> float:
    is_in_cells = any(str(cell).strip().endswith("%") for cell in sheet.sample(column))
    return 1.0 if is_in_cells else _STRAIN_UNITS.get(sheet.unit(column).lower(), 1.0)


def _strains(sheet: Sheet, column: int) -> Floats:
    strains = sheet.checked_numbers(column) * _strain_unit(sheet, column)
    cure = "If it is in per cent, put [%] after the column's name."
    sheet.refuse(column, strains > _MAX_STRAIN, "is too large for a strain", cure)
    return strains


def _scale(sheet: Sheet, columns: dict[str, int]) -> str:
    """The scale of the temperatures, if the table names it."""
    unit = sheet.unit(columns["temperature"]) if "temperature" in columns else ""
    letter = unit.upper().replace("℃", "C").removeprefix("DEG").strip("°º ")[:1]
    return {"C": "°C", "K": "K", "F": "°F"}.get(letter, "")
