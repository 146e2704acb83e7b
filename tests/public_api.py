"""Describe the public API, and compare two descriptions."""

import inspect
import re

import bayesreg


def describe():
    """For each public name, its arguments; for a class also its members and fitted attributes."""
    api = {}
    waiting = [bayesreg]
    while waiting:
        module = waiting.pop(0)
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            api[path] = _arguments(value)
            if inspect.ismodule(value):
                waiting.append(value)
            elif inspect.isclass(value) and (module is bayesreg or not hasattr(bayesreg, name)):
                api |= {f"{path}.{k}": {"member": True, **v} for k, v in _members(value).items()}
    return dict(sorted(api.items()))


def _members(cls):
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("bayesreg"):
            names = [n for n in vars(base) if not re.match(r"_|set_\w+_request", n)]
            members |= {name: _arguments(getattr(cls, name)) for name in names}
    section = re.search(
        r"^Attributes\n-+\n(.*?)(\n\n\w+\n-+\n|\Z)", inspect.getdoc(cls) or "", re.S | re.M
    )
    for line in re.findall(r"^\w[\w, ]*", section[1] if section else "", re.M):
        members |= {name: {} for name in re.findall(r"\w+_\b", line)}
    return members


def _arguments(value):
    if not callable(value) or type(value).__module__.startswith("sklearn"):
        return {}
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # a warning class
        return {}
    arguments = []
    for p in parameters:
        if p.kind is p.KEYWORD_ONLY and not any(a.startswith("*") for a in arguments):
            arguments.append("*")
        arguments.append(str(p.replace(annotation=p.empty)))
    return {"arguments": arguments}


def breaks(before, now):
    """The names for which a program written against `before` could fail."""
    return [name for name in before if name not in now or not _accepts(before[name], now[name])]


def _accepts(before, now):
    old, new = before.get("arguments", []), now.get("arguments", [])
    positional = next((i for i, a in enumerate(old) if a.startswith("*")), len(old))
    added = set(new) - set(old)
    return (
        new[:positional] == old[:positional]
        and set(old) - {"*"} <= set(new)
        and all("=" in a or a.startswith("*") for a in added)
    )
