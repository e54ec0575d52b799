"""The declared types of results must be those of the library's JSON."""

import types
import typing

import driftfield
from twins import field, rows

CONFIG = {"model.family": "continuum", "model.alpha": 0, "model.alpha_s": 2}


def conforms(value, kind):
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if typing.is_typeddict(kind):
        hints = typing.get_type_hints(kind)
        return kind.__required_keys__ <= set(value) and all(conforms(own, hints[key]) for key, own in value.items())
    if origin in (types.UnionType, typing.Union):
        return any(conforms(value, part) for part in parts)
    if origin in (list, dict):
        items = value.values() if isinstance(value, dict) else value
        return isinstance(value, origin) and all(conforms(own, parts[-1]) for own in items)
    return isinstance(value, (int, float) if kind is float else kind)


def test_every_key_is_declared_with_its_type():
    table = rows(field()).drop(index=[50, 62])
    table.loc[100, "value"] = -9999
    split = {"config": CONFIG, "train_until": "2020-02-27T20:00"}
    model = driftfield.fit(table[:300], config=CONFIG, parameter_uncertainty=True)
    results = [
        model.update(table[300:]).summary(),
        driftfield.check(table),
        driftfield.validate(table, **split),
        driftfield.validate(rows(field(steps=72)), train_until="2020-02-29T11:00", total=True),
        driftfield.compare(table, models=["spde", "persistence"], **split),
        driftfield.variogram(table, config=CONFIG, fit=True),
    ]
    for result in results:
        hints = typing.get_type_hints(type(result), vars(driftfield._schema)) | {"from": str}
        for key, value in result.items():
            assert conforms(value, hints[key]), key
