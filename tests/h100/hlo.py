"""Compiles for NVIDIA H100s with no device and no driver, and reads the optimized HLO.

It needs the `h100` extra. Nothing that it compiles can be run.
"""

import dataclasses
import re
from collections.abc import Iterator

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_DESCRIPTION = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
}
"""

# These only name memory, or wait for work that another instruction has launched.
_FREE = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|add-dependency|opt-barrier"
    r"|.*-done"
)
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_PATH = re.compile(r'op_name="(.*?)"')
_OPCODE = re.compile(r" = .*? ([a-z][a-z-]*)\(")


@dataclasses.dataclass
class Kernel:
    """One launch: a fusion, a call of a library, or a copy.

    Attributes:
        name: The opcode, or the library's function.
        paths: For each instruction in it, the scopes that JAX traced it in.
    """

    name: str
    paths: list[str]


@dataclasses.dataclass
class Control:
    """A loop, whose blocks are its test and its body, or a branch, with a block for each case.

    Attributes:
        path: The scopes that JAX traced it in.
        trips: Those of a loop, if the compiler knows them. The host then waits for no test.
    """

    is_loop: bool
    path: str
    trips: int | None
    blocks: list["Block"]


@dataclasses.dataclass
class Block:
    """What runs once whenever control reaches it."""

    kernels: list[Kernel]
    controls: list[Control]

    def all_controls(self) -> Iterator[Control]:
        for control in self.controls:
            yield control
            for block in control.blocks:
                yield from block.all_controls()

    def all_kernels(self) -> list[Kernel]:
        inner = (block for control in self.all_controls() for block in control.blocks)
        return [kernel for block in (self, *inner) for kernel in block.kernels]


def compile_for_h100(function, *arguments, devices: int = 1) -> str:
    """The optimized HLO. Only shapes and types count, and the first axes are split over devices."""
    cards = topologies.get_topology_desc(
        platform="cuda", target_config=_DESCRIPTION, topology=f"1x1x{devices}"
    ).devices
    spec = PartitionSpec("batch") if devices > 1 else PartitionSpec()
    sharding = NamedSharding(Mesh(cards, ("batch",)), spec)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arguments
    )
    # Autotuning would time kernels on a device.
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0}).as_text()


def parse(text: str) -> Block:
    """The entry computation, with calls written out."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def called(line: str, *keys: str) -> list[str]:
        lists = (re.search(rf"\b{key}=(\{{.*?\}}|\S+)", line) for key in keys)
        return [name for names in lists if names for name in re.findall(r"%([\w.-]+)", names[1])]

    def read(computation: str) -> Block:
        block = Block([], [])
        for line in bodies[computation].splitlines():
            opcode = _OPCODE.search(line)[1]
            if opcode in ("while", "conditional"):
                cases = "false_computation", "true_computation", "branch_computations"
                blocks = [read(name) for name in called(line, "condition", "body", *cases)]
                path = _PATH.search(line)
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                trips = int(known[1]) if known else None
                block.controls += [
                    Control(opcode == "while", path[1] if path else "", trips, blocks)
                ]
            elif opcode == "call":
                inner = read(*called(line, "to_apply"))
                block.kernels += inner.kernels
                block.controls += inner.controls
            elif not _FREE.fullmatch(opcode):
                target = re.search(r'custom_call_target="(.*?)"', line)
                inside = "".join(bodies[name] for name in called(line, "calls"))
                paths = _PATH.findall(inside + line)
                block.kernels.append(Kernel(target[1] if target else opcode, paths))
        return block

    return read(next(name for entry, name, _ in found if entry))
