"""Where two policies or environment parts differ, in words. Their code is not compared.

A saved description may be from an earlier release. That may have lacked a parameter, and format 1
also wrote addresses, hashes of source, and every array in full.
"""

import contextlib
import json
import math
import re
import textwrap
from typing import Any

import numpy as np

from jaxrot.parameters.pytrees import PytreeDataclass, fields
from jaxrot.provenance.descriptions import ADDRESS, describe, is_default, is_of_a_part, rebuild

_CODE = re.compile(r'"code": "\w+", ')


def _text(description: Any) -> str:
    """Descriptions are compared as text, like `digest`: in Python, True == 1."""
    return json.dumps(description, sort_keys=True)


def _short(description: Any) -> str:
    return textwrap.shorten(_text(description)[:200], 60, placeholder=" ...")


def _has_parts(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(x, PytreeDataclass) for x in value)


def differences(path: str, saved: Any, value: Any) -> list[str]:
    """Where `value` is not what `saved` describes."""
    if isinstance(value, PytreeDataclass) and isinstance(saved, dict):
        if saved.get("name") != value.name:
            return differences(path, saved.get("name"), value.name)
        known = saved["parameters"]
        return [
            difference
            for f in fields(value)
            if f.name in known or not is_default(value, f)
            for difference in differences(
                f"{path}.{f.name}", known.get(f.name), getattr(value, f.name)
            )
        ]
    if _has_parts(value) and isinstance(saved, list) and len(saved) == len(value):
        pairs = enumerate(zip(saved, value, strict=True))
        return [found for i, pair in pairs for found in differences(f"{path}[{i}]", *pair)]
    texts = [_text(saved), _text(describe(value))]
    if '"hash"' not in texts[0]:
        texts.append(_text(describe(value, math.inf)))
    was, *forms = (_CODE.sub("", ADDRESS.sub("", text)) for text in texts)
    if was in forms:
        return []
    return [f"{path} is {_short(saved)} there and {_short(describe(value))} here"]


def up_to_date(description: Any) -> Any:
    """In one form, whichever release wrote it. Whose code it is, is left out."""
    if is_of_a_part(description):
        if (rebuilt := rebuild(description)) is not None:
            description = describe(rebuilt)
        parameters = {name: up_to_date(x) for name, x in description["parameters"].items()}
        return {"name": description["name"], "parameters": parameters}
    if isinstance(description, list):
        with contextlib.suppress(ValueError):  # it is ragged
            if isinstance(hashed := describe(np.array(description)), dict):
                return hashed
        return list(map(up_to_date, description))
    return ADDRESS.sub("", description) if isinstance(description, str) else description


def disagreements(path: str, first: Any, second: Any, places: tuple[str, str]) -> list[str]:
    """Where two descriptions differ. `places` says where each is from."""
    if _text(first) == _text(second):
        return []
    first, second = up_to_date(first), up_to_date(second)
    if is_of_a_part(first) and is_of_a_part(second):
        if first["name"] != second["name"]:
            return disagreements(path, first["name"], second["name"], places)
        ours, theirs = first["parameters"], second["parameters"]
        return [
            found
            for name in ours | theirs
            for found in disagreements(f"{path}.{name}", ours.get(name), theirs.get(name), places)
        ]
    if _text(first) == _text(second):
        return []
    return [f"{path} is {_short(first)} in {places[0]} and {_short(second)} in {places[1]}"]
