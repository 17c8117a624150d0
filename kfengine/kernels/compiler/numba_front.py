# mypy: ignore-errors
"""A family's Python as LLVM IR, by Numba's front end. No other file imports Numba.

Left to itself, Numba optimizes each function and makes machine code for it, and does so again for each
caller. Here it only translates. That needs its private interface, so check this file when raising Numba's
bound.
"""

import inspect
import pkgutil
import sys
import zlib
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any, get_args, get_origin

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from kfengine.kernels.common.lanes import Lanes
from kfengine.kernels.compiler import primitives
from kfengine.kernels.compiler.primitives import BYTE, WORD
from kfengine.kernels.compiler.wrappers import wrap
from kfengine.kernels.families import family_of
from kfengine.kernels.jit import Array, Mark
from kfengine.kernels.machine import EXPORT, IMPORT
from kfengine.kernels.structs import Struct

_OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_COMMON = "kfengine.kernels.common"
_sources: list[str] = []


class _Collector(codegen.JITCodeLibrary):
    """Keeps the IR that Numba would have compiled."""

    def add_ir_module(self, module: Any) -> None:
        _sources.append(cgutils.normalize_ir_text(str(module)))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 1


codegen.JITCPUCodegen._library_class = _Collector
codegen.JITCPUCodegen.set_env = lambda *_: None


# Our types, as Numba's.


class _LanesType(types.Type):
    pass


class _StructType(types.Type):
    def __init__(self, struct: type[Struct]) -> None:
        self.struct = struct
        super().__init__(struct.__name__)


register_model(_StructType)(models.OpaqueModel)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, primitives.VECTOR))
_SIMPLE = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    None: types.none,
    Lanes: _LanesType("Lanes"),
}


def _kind(annotation: Any) -> Any:
    return get_args(annotation)[-1] if get_origin(annotation) is Annotated else annotation


def _type(annotation: Any) -> Any:
    kind = _kind(annotation)
    if isinstance(kind, Array):
        return types.Array(numba.from_dtype(kind.dtype), kind.dimensions, "C")
    if get_origin(kind) is tuple:
        return types.BaseTuple.from_types([_type(part) for part in get_args(kind)])
    return _SIMPLE.get(kind) or _StructType(kind)


def _parameters(function: Any) -> list[Any]:
    return [parameter.annotation for parameter in inspect.signature(function).parameters.values()]


def _signature(function: Any) -> Any:
    return _type(function.__annotations__["return"])(*map(_type, _parameters(function)))


def _array(context: Any, builder: Any, kind: Any, data: Any, *shape: Any) -> Any:
    array = context.make_array(kind)(context, builder)
    strides = [WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(data, array.data.type)
    context.populate_array(
        array, data=data, shape=list(shape), strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _word(builder: Any, struct: Any, at: int, kind: Any = WORD) -> Any:
    return builder.bitcast(builder.gep(struct, [WORD(at)]), kind.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return _type(kind.struct.fields[name].kind) if name in kind.struct.fields else None


@lower_getattr_generic(_StructType)
def _get_field(context: Any, builder: Any, kind: Any, struct: Any, name: str) -> Any:
    field = kind.struct.fields[name]

    def read(index: int, of: Any = WORD) -> Any:
        value = builder.load(_word(builder, struct, field.at + 8 * index, of))
        if field.fixed:
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(field.kind, Array):
        return read(0, context.get_value_type(_type(field.kind)))
    start, *shape = map(read, range(1 + field.kind.dimensions))
    return _array(context, builder, _type(field.kind), builder.gep(struct, [start]), *shape)


@lower_setattr_generic(_StructType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    field = signature.args[0].struct.fields[name]
    assert not field.fixed, f"No kernel may set {name}."
    value = context.cast(builder, arguments[1], signature.args[1], _type(field.kind))
    builder.store(value, _word(builder, arguments[0], field.at, value.type))


# Our kinds of function, as things that Numba can call.


def _intrinsic(function: Any, signature_for: Callable[..., Any], generate: Callable[..., Any]) -> Any:
    def define(_context: Any, *given: Any) -> Any:
        return signature_for(*given), generate

    names = ["context", *inspect.signature(function).parameters]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    define.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    define.__name__ = function.__name__
    return intrinsic(define)


def _primitive(function: Any) -> Any:
    name, returns = function.__name__, _type(function.__annotations__["return"])
    body = primitives.at_address if name.endswith("_at") else getattr(primitives, name)

    def signature_for(*given: Any) -> Any:
        pairs = zip(given, _parameters(function), strict=True)
        return returns(*(kind if isinstance(kind, types.Array) else _type(stated) for kind, stated in pairs))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        result = body(builder, *values)
        if isinstance(returns, types.Array):
            return _array(context, builder, returns, *result)
        if isinstance(returns, _StructType):
            return result[0]
        return context.get_dummy_value() if result is None else result

    return _intrinsic(function, signature_for, generate)


def _link_name(function: Any) -> str:
    """It depends on the signature, so a caller that was compiled for another is never linked to it."""
    types = zlib.crc32(str(_signature(function)).encode())
    return f"{family_of(function.__module__).name}.{function.__name__}.{types:08x}"


def _foreign(function: Any) -> Any:
    """A call to another family, through a slot that is filled when both are loaded."""
    signature, name = _signature(function), IMPORT + _link_name(function)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        convention = context.call_conv
        if (slot := builder.module.globals.get(name)) is None:
            pointer = convention.get_function_type(signature.return_type, signature.args).as_pointer()
            slot = ir.GlobalVariable(builder.module, pointer, name)
            slot.linkage, slot.initializer = "weak", pointer(None)
        callee = builder.load(slot)
        return convention.call_function(builder, callee, signature.return_type, signature.args, arguments)[1]

    return _intrinsic(function, lambda *_: signature, generate)


def _own(mark: Mark) -> Any:
    compiled = numba.njit(forceinline=mark.inline, **_OPTIONS)(mark.function)
    template = compiled.get_call_template
    # Otherwise each constant argument would have it compiled once more.
    compiled.get_call_template = lambda given, keywords: template([*map(types.unliteral, given)], keywords)
    return compiled


def _substitute(package: str) -> dict[Mark, Any]:
    """Replace each kernel by Numba's form of it, in the family's modules and the common ones."""
    for module in pkgutil.iter_modules(import_module(package).__path__, f"{package}."):
        import_module(module.name)
    forms: dict[Mark, Any] = {}
    for module in [
        module for name, module in sys.modules.items() if name.rpartition(".")[0] in (package, _COMMON)
    ]:
        for name, value in list(vars(module).items()):
            if not isinstance(mark := getattr(value, "mark", None), Mark):
                continue
            if mark not in forms:
                if mark.primitive:
                    forms[mark] = _primitive(mark.function)
                elif family_of(mark.function.__module__).package in (package, _COMMON):
                    forms[mark] = _own(mark)
                else:
                    assert mark.exported, f"{module.__name__} uses {name}, which its family does not export."
                    forms[mark] = _foreign(mark.function)
            setattr(module, name, forms[mark])
    return forms


def _add_entry(context: Any, module: Any, mark: Mark, callee: Any) -> None:
    signature = _signature(mark.function)
    returns = signature.return_type

    def body(builder: Any, arguments: list[Any]) -> list[Any]:
        values = [
            _array(context, builder, kind, *value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        _, result = context.call_conv.call_function(builder, callee, returns, signature.args, values)
        if isinstance(returns, types.BaseTuple):
            return cgutils.unpack_tuple(builder, result, len(returns))
        return [] if returns == types.none else [result]

    wrap(module, mark.function.__name__, [*map(_kind, _parameters(mark.function))], mark.unlocks, body)


def translate(package: str, report: Callable[[float], None]) -> list[str]:
    """The IR of the family's entries and exports, and of all that they call. `report` hears progress."""
    forms = _substitute(package)
    own = {mark: form for mark, form in forms.items() if mark.function.__module__.startswith(f"{package}.")}
    own = {mark: form for mark, form in own.items() if not mark.primitive}

    class Progress(numba.core.event.Listener):
        def on_start(self, event: Any) -> None:
            pass

        def on_end(self, event: Any) -> None:
            report(sum(bool(form.signatures) for form in own.values()) / len(own))

    numba.core.event.register("numba:compile", Progress())
    context = cpu_target.target_context
    module = context.create_module("interface")
    for mark, form in own.items():
        if not (mark.entry or mark.exported):
            continue
        signature = _signature(mark.function)
        form.compile(signature)
        compiled = form.overloads[signature.args]
        assert compiled.signature == signature, f"{form.__name__} is {compiled.signature}, not as annotated."
        callee = context.declare_function(module, compiled.fndesc)
        if mark.entry:
            _add_entry(context, module, mark, callee)
        else:
            slot = ir.GlobalVariable(module, BYTE.as_pointer(), EXPORT + _link_name(mark.function))
            slot.initializer = callee.bitcast(BYTE.as_pointer())
    return [*_sources, str(module)]
