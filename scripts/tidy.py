"""Runs clang-tidy on the built C++ files, or on those under the given paths.

A file that passed is not checked again until it, a header of ours that it includes, or the settings change.

Most of a run goes to the libraries' headers, however short the file. So files are first checked in batches, joined into
one. Only those of a batch with a finding are checked apart, which gives the right lines and clears what joining caused.
"""

import argparse
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
WORK = BUILD / "tidy"
CLANG_TIDY = "clang-tidy-22"
# Clang cannot read GCC's precompiled headers or its omp.h, and the compiler has already judged the warnings.
GCC_ONLY = re.compile(r" -include \S*cmake_pch\S*| -W\S+| -fopenmp")
PRECOMPILED = re.compile(r" -include (\S*/(sla2_pch_\w+)\.dir/cmake_pch\.hxx)")
SEARCH_PATH = re.compile(r" -I\S+| -isystem \S+")
OWN_FILES = re.compile(r" -o \S+| -c \S+")
# The name that an unindented line declares, and an alias that may have gone unused.
DECLARED = re.compile(
    r"^(?!namespace|using \S+;|TEST|template|#|/)(?:\S[^(={;]*?[ &*])(\w+)(?:\(| =|\{| \{|;| final| :)", re.M
)
ALIAS = re.compile(r"^(?:using (?!namespace|enum)\S*::|namespace )(\w+)(?:;| =)", re.M)
BATCH_SIZE = 10


def is_ours(path: Path) -> bool:
    return path.is_relative_to(ROOT) and not path.is_relative_to(BUILD) and ".venv" not in path.parts


def for_clang(command: str) -> str:
    """Turns the precompiled header into a Clang module, which is parsed once. That saves three quarters of the time."""
    precompiled = PRECOMPILED.search(command)
    command = GCC_ONLY.sub("", command)
    if not precompiled:
        return command
    header, name = precompiled.groups()
    module_map = WORK / f"{name}.modulemap"
    if not module_map.exists():
        module_map.write_text(f'module {name} [system] {{ header "{header}" export * }}\n')
    # A module is built anew for each set of search paths and macros. The links to our folders all lead to the root.
    paths = sorted({path for path in SEARCH_PATH.findall(command) if not path.startswith(f" -I{BUILD}/include/")})
    macros = [f" -fmodules-ignore-macro={macro}" for macro in re.findall(r" -D(\w+)", command)]
    return (
        f"{SEARCH_PATH.sub('', command)} -I{ROOT}{''.join(paths + macros)} -fmodules -fno-implicit-module-maps"
        f" -fmodule-map-file={module_map} -fmodules-cache-path={WORK}/modules -include {header}"
    )


def load_commands() -> dict[Path, dict[str, str]]:
    """One compile command for each of our C++ files, in a form that clang accepts."""
    commands: dict[Path, dict[str, str]] = {}
    for entry in json.loads((BUILD / "compile_commands.json").read_text()):
        source = Path(entry["file"])
        if is_ours(source) and source.suffix == ".cpp":
            commands.setdefault(source, entry | {"command": for_clang(entry["command"])})
    return commands


def load_includes() -> dict[Path, set[Path]]:
    """For each source, the files of ours and the generated ones that the last build read for it."""
    listing = subprocess.run(["ninja", "-C", BUILD, "-t", "deps"], capture_output=True, text=True, check=True).stdout
    includes: dict[Path, set[Path]] = {}
    for record in listing.split("\n\n"):
        names = [line.strip() for line in record.splitlines()[1:]]
        paths = [(BUILD / n).resolve() for n in names if not n.startswith("/usr/") and "libtorch/" not in n]
        if paths:
            read = {path for path in paths if is_ours(path) or path.is_relative_to(BUILD / "generated")}
            includes.setdefault(paths[0], set()).update(read)
    return includes


def stamp_of(source: Path, command: str, inputs: set[Path], version: bytes) -> Path:
    digest = hashlib.sha256(version + command.encode())
    settings = [folder / ".clang-tidy" for folder in source.parents if folder.is_relative_to(ROOT)]
    for path in sorted(inputs | {source, *settings}):
        digest.update(path.read_bytes() if path.exists() else b"")
    return WORK / digest.hexdigest()


def must_stand_alone(text: str) -> bool:
    """A macro would reach the files after it, and their use of an alias would hide that this file has none."""
    return "#define" in text or any(len(re.findall(rf"\b{alias}\b", text)) == 1 for alias in ALIAS.findall(text))


def make_batches(sources: list[Path], commands: dict[Path, dict[str, str]]) -> list[list[Path]]:
    """The files of a batch have the same flags and no name in common."""
    batches: list[tuple[str, set[str], list[Path]]] = []
    for source in sources:
        text, flags = source.read_text(), OWN_FILES.sub("", commands[source]["command"])
        names = set(DECLARED.findall(text))
        if "-fmodules" not in flags or must_stand_alone(text):
            flags = str(source)
        fitting = (b for b in batches if b[0] == flags and len(b[2]) < BATCH_SIZE and b[1].isdisjoint(names))
        if (batch := next(fitting, None)) is None:
            batches.append(batch := (flags, set(), []))
        batch[1].update(names)
        batch[2].append(source)
    return sorted((batch[2] for batch in batches), key=len, reverse=True)


def is_clean(batch: list[Path], commands: dict[Path, dict[str, str]]) -> bool:
    """Prints the findings of a file that is checked alone."""
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        entry, file = commands[batch[0]], batch[0]
        if len(batch) > 1:
            file = Path(folder, "batch.cpp")
            # A macro makes the check for repeated includes start anew.
            file.write_text("\n#undef SLA2_NEXT_FILE\n".join(source.read_text() for source in batch))
        command = f"{OWN_FILES.sub('', entry['command'])} -c {file}"
        Path(folder, "compile_commands.json").write_text(json.dumps([entry | {"file": str(file), "command": command}]))
        result = subprocess.run([CLANG_TIDY, "--quiet", "-p", folder, file], capture_output=True, text=True)
    if result.returncode != 0 and len(batch) == 1:
        print(result.stdout + result.stderr, flush=True)
    return result.returncode == 0


def clean_files(batch: list[Path], commands: dict[Path, dict[str, str]]) -> list[Path]:
    if is_clean(batch, commands):
        return batch
    half = len(batch) // 2
    return clean_files(batch[:half], commands) + clean_files(batch[half:], commands) if half else []


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=[ROOT])
    wanted = [path.resolve() for path in parser.parse_args().paths]

    WORK.mkdir(exist_ok=True)
    commands = load_commands()
    sources = [source for source in commands if any(source.is_relative_to(path) for path in wanted)]
    if not sources:
        parser.error("the build has no C++ file under these paths")
    includes = load_includes()
    version = subprocess.run([CLANG_TIDY, "--version"], capture_output=True, check=True).stdout
    stamps = {s: stamp_of(s, commands[s]["command"], includes.get(s, set()), version) for s in sources}
    failed = {source for source in sources if not stamps[source].exists()}
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        for clean in pool.map(lambda batch: clean_files(batch, commands), make_batches(sorted(failed), commands)):
            failed.difference_update(clean)
            # Without the list of its headers, a later change to one of them would go unseen.
            for source in includes.keys() & clean:
                stamps[source].touch()
    print(f"clang-tidy: {len(sources) - len(failed)} of {len(sources)} files are clean")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
