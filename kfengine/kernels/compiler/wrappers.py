"""The function by which Python calls an `entry`, in LLVM IR. It uses only CPython's stable C interface."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from kfengine.kernels.compiler.primitives import BYTE, DOUBLE, WORD, declared
from kfengine.kernels.jit import Array
from kfengine.kernels.machine import ENTRY

_POINTER, _INT, _VOID = BYTE.as_pointer(), ir.IntType(32), ir.VoidType()
# CPython's Py_buffer, and the fields of it that are used.
_BUFFER = ir.LiteralStructType(
    [_POINTER, _POINTER, WORD, WORD, _INT, _INT, _POINTER, WORD.as_pointer(), _POINTER, _POINTER, _POINTER]
)
_DATA, _ITEM_SIZE, _DIMENSIONS, _SHAPE = 0, 3, 5, 7
# PyBUF_ND, which asks for a shape, and refuses an array that is not contiguous.
_CONTIGUOUS = 0x8
# Takes a builder and the arguments, and returns the values of the results. An array is its data and
# dimensions.
Body = Callable[[Any, list[Any]], list[Any]]


class _Wrapper:
    def __init__(self, module: Any, name: str, count: int) -> None:
        kind = ir.FunctionType(_POINTER, [_POINTER, _POINTER.as_pointer(), WORD])
        function = ir.Function(module, kind, ENTRY + name)
        _, self._objects, given = function.args
        self._name, self.builder = name, ir.IRBuilder(function.append_basic_block())
        self._buffers = [self.builder.alloca(_BUFFER) for _ in range(count)]
        for buffer in self._buffers:
            self.builder.store(ir.Constant(_BUFFER, None), buffer)
        self._held: list[Any] = []
        self._wrong, self._failed = function.append_basic_block(), function.append_basic_block()
        self._check(self.builder.icmp_signed("==", given, WORD(count)), self._wrong)

    def call(self, name: str, returns: Any, *arguments: Any) -> Any:
        function = declared(self.builder, name, returns, *(argument.type for argument in arguments))
        return self.builder.call(function, arguments)

    def _check(self, condition: Any, otherwise: Any) -> None:
        following = self.builder.append_basic_block()
        self.builder.cbranch(condition, following, otherwise).set_weights([1000, 1])
        self.builder.position_at_end(following)

    def _field(self, buffer: Any, index: int) -> Any:
        return self.builder.load(self.builder.gep(buffer, [_INT(0), _INT(index)]))

    def argument(self, index: int, kind: Any) -> Any:
        builder = self.builder
        given = builder.load(builder.gep(self._objects, [WORD(index)]))
        if kind in (int, bool, float):
            name, returns = ("PyFloat_AsDouble", DOUBLE) if kind is float else ("PyLong_AsLongLong", WORD)
            number = self.call(name, returns, given)
            error = self.call("PyErr_Occurred", _POINTER)
            self._check(builder.icmp_unsigned("==", error, _POINTER(None)), self._failed)
            return builder.icmp_signed("!=", number, WORD(0)) if kind is bool else number
        self._held.append(buffer := self._buffers[index])
        status = self.call("PyObject_GetBuffer", _INT, given, buffer, _INT(_CONTIGUOUS))
        self._check(builder.icmp_signed("==", status, _INT(0)), self._failed)
        if not isinstance(kind, Array):
            return self._field(buffer, _DATA)
        for field, wanted in ((_ITEM_SIZE, WORD(kind.dtype.itemsize)), (_DIMENSIONS, _INT(kind.dimensions))):
            self._check(builder.icmp_signed("==", self._field(buffer, field), wanted), self._wrong)
        shape = self._field(buffer, _SHAPE)
        dimensions = [builder.load(builder.gep(shape, [WORD(axis)])) for axis in range(kind.dimensions)]
        return self._field(buffer, _DATA), *dimensions

    def _boxed(self, value: Any) -> Any:
        if value.type == DOUBLE:
            return self.call("PyFloat_FromDouble", _POINTER, value)
        if value.type == WORD:
            return self.call("PyLong_FromLongLong", _POINTER, value)
        return self.call("PyBool_FromLong", _POINTER, self.builder.zext(value, WORD))

    def _return(self, result: Any) -> None:
        for buffer in self._held:
            self.call("PyBuffer_Release", _VOID, buffer)
        self.builder.ret(result)

    def _global(self, name: str, kind: Any) -> Any:
        return self.builder.module.globals.get(name) or ir.GlobalVariable(self.builder.module, kind, name)

    def finish(self, values: list[Any]) -> None:
        builder = self.builder
        if not values:
            result = self._global("_Py_NoneStruct", BYTE)
            self.call("Py_IncRef", _VOID, result)
        elif len(values) == 1:
            result = self._boxed(values[0])
        else:
            result = self.call("PyTuple_New", _POINTER, WORD(len(values)))
            self._check(builder.icmp_unsigned("!=", result, _POINTER(None)), self._failed)
            for index, value in enumerate(values):
                self.call("PyTuple_SetItem", _INT, result, WORD(index), self._boxed(value))
        self._return(result)

        builder.position_at_end(self._wrong)
        text = bytearray(f"The arguments of the kernel {self._name} do not fit its signature.\0".encode())
        message = self._global(f"message.{self._name}", ir.ArrayType(BYTE, len(text)))
        message.initializer = ir.Constant(message.value_type, text)
        type_error = builder.load(self._global("PyExc_TypeError", _POINTER))
        self.call("PyErr_SetString", _VOID, type_error, builder.bitcast(message, _POINTER))
        builder.branch(self._failed)
        builder.position_at_end(self._failed)
        self._return(_POINTER(None))


def wrap(module: Any, name: str, kinds: list[Any], unlocks: bool, body: Body) -> None:
    """Add the entry's wrapper to the module. Each of `kinds` is int, bool, float, an `Array` or a struct."""
    wrapper = _Wrapper(module, name, len(kinds))
    arguments = [wrapper.argument(index, kind) for index, kind in enumerate(kinds)]
    thread = wrapper.call("PyEval_SaveThread", _POINTER) if unlocks else None
    values = body(wrapper.builder, arguments)
    if thread is not None:
        wrapper.call("PyEval_RestoreThread", _VOID, thread)
    wrapper.finish(values)
