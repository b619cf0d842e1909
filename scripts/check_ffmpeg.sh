#!/usr/bin/env bash
# Compiles each file that uses FFmpeg against the headers of other releases than the system's, with the build's own flags.
#   scripts/check_ffmpeg.sh [RELEASE...]     6.1, 7.1 and 8.0 by default
# Needs the build that scripts/test.sh leaves, and micromamba, which fetches the headers from conda-forge.
set -euo pipefail
cd "$(dirname "$0")/.."

releases=("$@")
((${#releases[@]})) || releases=(6.1 7.1 8.0)
# Other files reach FFmpeg only through these headers.
mapfile -t files < <(git grep -lE '#include (<lib(av|sw)[a-z]+/|"worker/engine/data/(libav|footage|filters|picture|timeline|video_file|avif_file)\.h)' -- '*.cpp')

for release in "${releases[@]}"; do
  prefix=$PWD/build/ffmpeg-$release
  [[ -d $prefix/include/libavcodec ]] ||
    micromamba create --quiet --yes --prefix "$prefix" --channel conda-forge --no-deps "ffmpeg=$release"
  .venv/bin/python - "$prefix/include" "${files[@]}" <<'PYTHON'
import json, os, shlex, subprocess, sys

commands = {os.path.relpath(entry["file"]): entry for entry in json.load(open("build/compile_commands.json"))}
for file in sys.argv[2:]:
    compiler, *flags = shlex.split(commands[file]["command"])
    words = [compiler, "-isystem", sys.argv[1], *flags, "-fsyntax-only"]
    if subprocess.run(words, cwd=commands[file]["directory"]).returncode != 0:
        sys.exit(f"{file} does not compile against {sys.argv[1]}")
PYTHON
  echo "FFmpeg $release: ${#files[@]} files compile"
done
