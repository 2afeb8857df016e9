"""The flash, the static RAM and the deepest stack of a program that GCC has built."""

import re
import subprocess
from pathlib import Path

CALL_GRAPH = "-fcallgraph-info=su"  # the flag that `deepest_stack` needs
LIBRARY_FRAME = 1024  # bytes allowed for a call into libm or libc, whose frames GCC cannot see


def flash_and_ram(program):
    """In bytes, without the stack."""
    sizes = subprocess.run(
        ["size", "--totals", program], capture_output=True, text=True, check=True
    )
    text, data, bss = map(int, sizes.stdout.splitlines()[-1].split()[:3])
    return text + data, data + bss


def deepest_stack(build):
    """The most bytes that any chain of calls can need, whether or not a flight ever makes it."""
    graph = "\n".join(path.read_text() for path in Path(build).rglob("*.ci"))
    assert "(dynamic)" not in graph, "a frame has no bound"
    frames = {name: int(n) for name, n in re.findall(r'title: "(.*?)".*?(\d+) bytes', graph)}
    calls = re.findall(r'sourcename: "(.*?)" targetname: "(.*?)"', graph)
    # A call through a pointer is to the estimator, or else to a Python policy, which no export has.
    calls = [(a, b) for a, b in calls if b != "__indirect_call" or ":policy_control" not in a]
    calls += [("__indirect_call", name) for name in frames if name.endswith(":update_estimate")]
    frames["__indirect_call"], depths = 0, {}

    def depth(name):
        if name not in depths:
            below = [depth(callee) for caller, callee in calls if caller == name]
            depths[name] = frames.get(name, LIBRARY_FRAME) + max(below, default=0)
        return depths[name]

    return max(map(depth, list(frames)))
