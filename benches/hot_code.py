"""Prints a linker script that gathers the functions which a callgrind profile names.

Usage: hot_code.py UNSTRIPPED_BINARY CALLGRIND_OUTPUT
"""

import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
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


def name_of(symbol: str) -> str:
    """Tells a generic function's instances apart, but changes with the compiler and the lock file."""
    return re.sub(r"\.(\d+|llvm|isra|part|constprop|cold)\b.*", "", symbol)


def functions(binary: str, profile: str, key: Callable[[str], str]) -> list[Function]:
    named = set(re.findall(r"^c?fn=\(\d+\) ([^\s']+)", Path(profile).read_text(), re.MULTILINE))
    listing = subprocess.run(["nm", "-S", binary], check=True, capture_output=True, text=True)
    rows = (line.split() for line in listing.stdout.splitlines())
    code = [row for row in rows if len(row) == 4 and row[2] in "tT"]
    # By address, since functions that are the same share one.
    hot = {row[0] for row in code if row[3] in named or row[3].startswith(HIDDEN_FROM_VALGRIND)}
    return sorted(Function(key(row[3]), int(row[1], 16), row[0] in hot) for row in code)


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


def print_patterns(chosen: Iterable[str]) -> None:
    for prefix in chosen:
        print(f".text.{prefix}* .text.unlikely.{prefix}*")


def main() -> None:
    print("/* Written by benches/order-code; build.rs says why. */")
    print("SECTIONS { .text.daemon : { *(")
    exact, loose = (
        list(prefixes(functions(sys.argv[1], sys.argv[2], key), 0)) for key in (name_of, stem_of)
    )
    print_patterns(exact)
    print(") /* In case the hashes above have changed: */ *(")
    print_patterns(prefix for prefix in loose if prefix not in exact)
    print(") } } INSERT BEFORE .text;")


if __name__ == "__main__":
    main()
