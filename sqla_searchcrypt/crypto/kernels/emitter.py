"""Loops, variables and memory access for writing LLVM IR, and compiling it for this CPU."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir

BYTE, SIZE = ir.IntType(8), ir.IntType(64)
POINTER = BYTE.as_pointer()


class Emitter(ir.IRBuilder):  # type: ignore[misc]
    """Writes one function. Its pointers all point to bytes, and none need be aligned."""

    def __init__(self, name: str, arguments: Sequence[Any]) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(SIZE, arguments), name)
        super().__init__(function.append_basic_block())

    def at(self, pointer: Any, offset: Any) -> Any:
        return self.gep(pointer, [SIZE(offset) if isinstance(offset, int) else offset])

    def read(self, kind: Any, pointer: Any, offset: Any = 0) -> Any:
        return self.load(self.bitcast(self.at(pointer, offset), kind.as_pointer()), align=1)

    def write(self, value: Any, pointer: Any, offset: Any = 0) -> None:
        self.store(value, self.bitcast(self.at(pointer, offset), value.type.as_pointer()), align=1)

    def variable(self, initial: Any) -> Any:
        """Reserves a place on the stack, for `load` and `store`. One made in a loop is reused."""
        with self.goto_entry_block():
            place = self.alloca(initial.type)
        self.store(initial, place)
        return place

    def advance(self, variable: Any, amount: Any) -> Any:
        """Adds to a variable, and returns its value from before."""
        before = self.load(variable)
        self.store(self.add(before, amount), variable)
        return before

    def smaller(self, a: Any, b: Any) -> Any:
        return self.select(self.icmp_unsigned("<", a, b), a, b)

    @contextmanager
    def loop(self, stop: Any, step: int = 1) -> Iterator[Any]:
        """Emits the loop `for index in range(0, stop, step)`."""
        counter = self.variable(SIZE(0))
        test, body, done = (self.append_basic_block() for _ in range(3))
        self.branch(test)
        self.position_at_end(test)
        index = self.advance(counter, SIZE(step))
        self.cbranch(self.icmp_unsigned("<", index, stop), body, done)
        self.position_at_end(body)
        yield index
        self.branch(test)
        self.position_at_end(done)

    def require(self, a: Any, operator: str, b: Any) -> None:
        """Emits code that returns -1 from the function unless the unsigned comparison holds."""
        with self.if_then(self.not_(self.icmp_unsigned(operator, a, b)), likely=False):
            self.ret(SIZE(-1))

    def intrinsic(self, name: str, *arguments: Any) -> Any:
        """Calls an instruction whose result is of its first argument's type."""
        kinds = [argument.type for argument in arguments]
        function = self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(kinds[0], kinds), name
        )
        return self.call(function, arguments)

    def compile(self) -> Any:
        """Gives an engine that holds the machine code. Nothing is read from or written to disk."""
        # Where the system forbids executable memory, LLVM says nothing and the first call crashes.
        binding.check_jit_execution()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            cpu=binding.get_host_cpu_name(),
            features=binding.get_host_cpu_features().flatten(),
            jit=True,
        )
        self.module.triple = binding.get_process_triple()
        # A context of its own, since Numba may be compiling in another thread.
        module = binding.parse_assembly(str(self.module), binding.create_context())
        module.verify()
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine


def cpu_has(*features: str) -> bool:
    present = binding.get_host_cpu_features()
    return all(present.get(feature) for feature in features)
