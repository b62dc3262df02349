"""The public names of the installed package, with the parameters of those that can be called."""

import inspect

import spiking as sp
import spiking.demo
from spiking.network.internal import is_internal


def parameters(function):
    """[name, kind, default] for each; the default is null if there is none."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in found]


def surface():
    return _offered(sp, "") | _offered(spiking.demo, "demo.")


def _offered(holder, prefix):
    found = {}
    for name in holder.__all__:
        value = getattr(holder, name)
        found[prefix + name] = parameters(value) if inspect.isroutine(value) else None
        if inspect.ismodule(value):
            found |= _offered(value, f"{name}.")
        elif inspect.isclass(value) and value.__module__.startswith("spiking"):
            found[prefix + name] = parameters(value)
            ours = [base for base in value.__mro__ if base.__module__.startswith("spiking")]
            members = {x for base in ours for x in vars(base) if not x.startswith("_")}
            for member in sorted(x for x in members if not is_internal(value, x)):
                method = getattr(value, member, None)  # Some exist only on instances.
                is_method = inspect.isroutine(method)
                found[f"{prefix}{name}.{member}"] = parameters(method) if is_method else None
    return found
