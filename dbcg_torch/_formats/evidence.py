"""Evidence files: both UAI forms, and JSON objects of names."""

import json
from typing import Any

from .._errors import InputError
from .._model.evidence import log_likelihoods
from .._model.model import Model
from .text.source import Source
from .text.words import Words

Observations = dict[str, Any]


def read_evidence(source: Source, model: Model) -> Observations | list[Observations]:
    if source.text.lstrip().startswith(("{", "[")):
        evidence = read_json(source)
        try:
            log_likelihoods(model, evidence)
        except InputError as error:
            raise InputError(f"{source.name}: {error}") from None
        return evidence
    words = Words(source)
    first = words.count("the number of observed variables") if words.left else 0
    if first == 0:
        if any(word != "0" for word in words.all):
            source.warn(words.position(1), "a first 0 means no evidence, so the rest is ignored")
        return {}
    if words.left == 2 * first:
        return _pairs(words, first, model)
    # The older form starts with a number of samples. Its layout is checked before its content,
    # since a file with a number missing is far more common than a wrong index in this form.
    ends = [words.at]
    while len(ends) <= first and ends[-1] < len(words.all):
        words.at = ends[-1]
        ends.append(ends[-1] + 1 + 2 * words.count("a whole number"))
    if len(ends) <= first or ends[-1] != len(words.all):
        raise words.error(
            f"a count of {first} needs {2 * first} numbers after it, as pairs of variable and "
            f"state, but there are {len(words.all) - 1}",
            0,
        )
    words.at = 1
    samples = [_pairs(words, words.count("a count"), model) for _ in range(first)]
    return samples[0] if first == 1 else samples


def _pairs(words: Words, count: int, model: Model) -> Observations:
    observed: Observations = {}
    for _ in range(count):
        variable, state = words.count("a variable"), words.count("a state")
        if variable >= len(model.variables):
            last = len(model.variables) - 1
            raise words.error(f"the model has no variable {variable}; valid are 0 to {last}")
        name = model.variables[variable]
        states = model.states(name)
        if state >= len(states):
            last = len(states) - 1
            raise words.error(f"variable {name!r} has no state {state}; valid are 0 to {last}")
        if observed.setdefault(name, states[state]) != states[state]:
            raise words.error(f"the evidence is impossible: variable {name!r} is given two states")
    return observed


def read_json(source: Source) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            if key in merged and merged[key] != value:
                raise source.error(source.text.rfind(key), f"{key!r} is given two values")
            merged[key] = value
        return merged

    try:
        return json.loads(source.text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise source.error(error.pos, f"not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise source.error(0, "the JSON is nested too deeply or holds a huge number") from None
