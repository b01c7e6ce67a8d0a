"""Learners and imputation written as calls, such as `XGBoost(max_depth=3)`. No text is run."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

from pysurvdml import learners, r
from pysurvdml._base.errors import OptionError, SurvDMLError
from pysurvdml._base.notes import nearest
from pysurvdml.cli._settings import flag_of

Makers = dict[str, Callable[..., Any]]
_CONSTANTS = {"TRUE": True, "true": True, "FALSE": False, "false": False, "NULL": None}


def build(option: str, text: str) -> Any:
    """The object that a call describes. A plain name, such as "glm", stays as it is."""
    makers = _makers()
    text = "Mice" if (option, text) == ("missing", "mice") else text.strip()
    if "(" not in text and text not in makers:
        return text
    try:
        return _value(ast.parse(f"({text}\n)", mode="eval").body, makers)
    except SurvDMLError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise OptionError(
            f"Cannot read {flag_of(option)} {text!r}: {reason}. Write it as in Python, with plain "
            'values, such as Mice(m=20) or SuperLearner(library=["SL.glm", "SL.ranger"]).'
        ) from error


def _makers() -> Makers:
    """The public classes, and their presets such as `SuperLearner.paper`."""
    public = {name: getattr(module, name) for module in (learners, r) for name in module.__all__}
    kinds = {name: value for name, value in public.items() if inspect.isclass(value)}
    return kinds | {
        f"{name}.{preset}": getattr(kind, preset)
        for name, kind in kinds.items()
        for preset, member in vars(kind).items()
        if isinstance(member, classmethod) and not preset.startswith("_")
    }


def _value(node: ast.expr, makers: Makers) -> Any:
    match node:
        case ast.Name(name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.Name() | ast.Attribute():
            return _value(ast.Call(node, [], []), makers)
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            values = [_value(item, makers) for item in items]
            return tuple(values) if isinstance(node, ast.Tuple) else values
        case ast.Dict(keys, items):
            pairs = zip(keys, items, strict=True)
            return {ast.literal_eval(key or ""): _value(item, makers) for key, item in pairs}
        case ast.Call(function, arguments, keywords):
            name = ast.unparse(function).removeprefix("sd.")
            name = name.removeprefix("learners.").removeprefix("r.")
            if name not in makers:
                raise ValueError(f"{name} is not known. {nearest(name, makers).rstrip('.')}")
            named = {str(each.arg): _value(each.value, makers) for each in keywords}
            return makers[name](*(_value(each, makers) for each in arguments), **named)
        case ast.Constant() | ast.UnaryOp():
            return ast.literal_eval(node)
    raise ValueError(f"{ast.unparse(node)} is not a plain value")
