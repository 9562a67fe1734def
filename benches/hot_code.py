"""Prints a linker script that gathers the functions which a callgrind profile names.

Usage: hot_code.py UNSTRIPPED_BINARY CALLGRIND_OUTPUT
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

# One pattern stands for several if it brings along no more cold bytes than this for each that it saves.
SLACK = 40
SHORTEST_PATTERN = 8
# These choose their code by the processor, and valgrind shows them an older one.
HIDDEN_FROM_VALGRIND = ("_ZN4sha26sha256", "_ZN7zlib_rs7deflate")


class Function(NamedTuple):
    stem: str
    size: int
    is_hot: bool


def stem_of(symbol: str) -> str:
    """What stays the same from build to build: the name without its hashes."""
    return re.sub(r"(17h)[0-9a-f]{16}E.*|\.(\d+|isra|part|constprop|cold)\b.*", r"\1", symbol)


def functions(binary: str, profile: str) -> list[Function]:
    hot = set(re.findall(r"^c?fn=\(\d+\) ([^\s']+)", Path(profile).read_text(), re.MULTILINE))

    def is_hot(symbol: str) -> bool:
        return symbol in hot or symbol.startswith(HIDDEN_FROM_VALGRIND)

    listing = subprocess.run(["nm", "-S", binary], check=True, capture_output=True, text=True)
    rows = (line.split() for line in listing.stdout.splitlines())
    code = (row for row in rows if len(row) == 4 and row[2] in "tT")
    return sorted(Function(stem_of(row[3]), int(row[1], 16), is_hot(row[3])) for row in code)


def prefixes(family: list[Function], length: int) -> Iterator[str]:
    """Covers the hot ones of `family`, whose first `length` characters are the same."""
    hot = {it.stem for it in family if it.is_hot}
    cold = sum(it.size for it in family if it.stem not in hot)
    is_long_enough = length >= SHORTEST_PATTERN
    if hot and (len(family[0].stem) < length or is_long_enough and cold <= SLACK * (len(hot) - 1)):
        yield family[0].stem[:length]
    elif hot:
        for _, branch in groupby(family, lambda it: it.stem[: length + 1]):
            yield from prefixes(list(branch), length + 1)


def main() -> None:
    print("/* Written by benches/order-code; build.rs says why. */")
    print("SECTIONS { .text.daemon : { *(")
    for prefix in prefixes(functions(sys.argv[1], sys.argv[2]), 0):
        print(f".text.{prefix}* .text.unlikely.{prefix}*")
    print(") } } INSERT BEFORE .text;")


if __name__ == "__main__":
    main()
