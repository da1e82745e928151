"""Which innermost loops of a compiled kernel are scalar. As a script: of each kernel in a pickle, for this CPU name."""

import json
import pickle
import re
import sys
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
from scipy.sparse.csgraph import connected_components

from unfolded_mm.operations import kernels


def innermost_loops(text, label, target):
    """The text of each, where ``label`` starts a block and ``target`` names a block that it may go on to."""
    _, *parts = re.split(label, text, flags=re.MULTILINE)
    names, blocks = {name: place for place, name in enumerate(parts[::2])}, parts[1::2]
    edges = np.zeros((len(blocks), len(blocks)), bool)
    for place, block in enumerate(blocks):
        edges[place, [names[name] for name in re.findall(target, block) if name in names]] = True

    def within(members):
        count, group = connected_components(edges[np.ix_(members, members)], connection="strong")
        for loop in (members[group == each] for each in range(count)):
            if edges[np.ix_(loop, loop)].any():
                entered = np.delete(edges, loop, 0)[:, loop].any(0)
                yield from list(within(np.delete(loop, entered.argmax()))) or ["".join(blocks[each] for each in loop)]

    return list(within(np.arange(len(blocks))))


def scalar_loops(function, signature):
    """A line for each fault. LLVM marks the scalar remainders of a loop, which the assembly does not show."""
    kernels.register_helpers()
    compiled = numba.njit([signature], **kernels.OPTIONS)(function)
    code, faults = compiled.inspect_llvm(signature), []
    vectorised = re.findall(r'^(!\d+) = !\{!"llvm.loop.(?:isvectorized|unroll.disable)"', code, re.MULTILINE)
    marks = re.findall(rf"^(!\d+) = distinct .*(?:{'|'.join(vectorised) or '$^'})\b", code, re.MULTILINE)
    for body in re.findall(r"^define .*?^}", code, re.MULTILINE | re.DOTALL):
        for loop in innermost_loops(body, r'^("[^"]+"|[\w.$-]+):', r'label %("[^"]+"|[\w.$-]+)'):
            arithmetic = re.findall(r"= f(?:add|sub|mul|div)[a-z ]* (?:float|double) ", loop)
            if arithmetic and not set(re.findall(r"!llvm.loop (!\d+)", loop)) & set(marks):
                faults.append(f"not vectorised: {loop}")

    # In the assembly an innermost loop is a label and a jump back to it. It may only be the remainder of a packed one.
    assembly = compiled.inspect_asm(signature)
    loops = "".join(
        body for _, body in re.findall(r"^(\.?LBB\w+):((?:(?!^\.?LBB).)*?)j\w+\s+\1$", assembly, re.M | re.S)
    )
    scalar, packed = (set(re.findall(rf"\bv(mul|div|f)\w*{kind}", loops)) for kind in (r"ss\s", r"ps\s.*%[yz]mm"))
    if scalar - packed or not re.search(r"%[yz]mm", loops):
        faults.append("scalar in the assembly")
    return faults


if __name__ == "__main__":
    found = {}
    for module, name, signature in pickle.loads(Path(sys.argv[1]).read_bytes()):
        found[name] = scalar_loops(getattr(import_module(module), name).function, signature)
    print(json.dumps(found))
