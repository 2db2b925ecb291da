"""Functions that a config names as `module:function`. Nothing else ever names code to run."""

import hashlib
import re
import sys
import traceback
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from tracker.errors import ParameterError, suggest


def find_function(text: object, folder: Path) -> object:
    """The module is looked for in `folder`, and then among those installed."""
    if not (isinstance(text, str) and re.fullmatch(r"\w+(\.\w+)*:\w+", text)):
        raise ParameterError("", f'must name a function as "module:function", but is {text!r}')
    name, attribute = text.split(":")
    place = str(folder.resolve())
    sys.path.insert(0, place)  # for the module's own imports of its neighbours
    try:
        module = _import(name, place)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == name.partition(".")[0]:
            problem = f"there is no {error.name}.py beside the config, and none is installed"
        else:
            frames = [x for x in traceback.extract_tb(error.__traceback__) if place in x.filename]
            where = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
            problem = f"it raised {type(error).__name__}{where}: {error}"
        raise ParameterError("", f"cannot import {name}: {problem}") from error
    finally:
        sys.path.remove(place)
    if not hasattr(module, attribute):
        known = [key for key, value in vars(module).items() if callable(value)]
        hint = suggest(attribute, known, "define it there")
        raise ParameterError("", f"{name} has no function {attribute!r}; {hint}")
    return getattr(module, attribute)


def _import(name: str, folder: str) -> ModuleType:
    """A file beside the config gets a name of its own, so that it displaces no other module."""
    top, dot, rest = name.partition(".")
    PathFinder.invalidate_caches()
    spec = PathFinder.find_spec(top, [folder])
    if spec is None or spec.origin is None:
        return import_module(name)
    path = Path(spec.origin)
    alias = f"_{top}_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:12]}"
    if alias not in sys.modules:
        spec = spec_from_file_location(alias, path)
        assert spec
        assert spec.loader
        module = sys.modules[alias] = module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[alias]
            raise
    return import_module(alias + dot + rest)
