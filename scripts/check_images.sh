#!/usr/bin/env bash
# Builds both images with buildah, and runs a job on a coordinator and two workers that are started from them.
# Needs root, 12 GB in FOLDER, and what scripts/test.sh installs. A second build compiles only what has changed.
#   scripts/check_images.sh FOLDER [STEP...]
# The steps, by default `build run`:
#   stand-ins  makes the two base images, for a machine that reaches no registry
#   build      takes CMAKE_ARGS and CMAKE_BUILD_PARALLEL_LEVEL from the environment
#   run        on loopback, with TLS
#   apptainer  makes FOLDER/sla2.sif for scripts/check_slurm.sh; needs micromamba, and 13 GB more while it does
set -euo pipefail
(($# > 0)) || { echo "Usage: $0 FOLDER [stand-ins] [build] [run] [apptainer]" >&2 && exit 2; }
mkdir -p "$1/tmp"
folder=$(realpath "$1")
shift
cd "$(dirname "$0")/.."

# Cache mounts are kept in TMPDIR. chroot needs no container runtime, and shares its caller's network.
export TMPDIR=$folder/tmp BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$folder/storage" --runroot "$folder/run" --storage-driver overlay "$@"; }

# Makes the base of the stage $1 from the files that the function $2 writes into a folder.
make_stand_in() {
  local container
  container=$(buildah from scratch)
  "$2" "$(buildah mount "$container")"
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" "$(sed -n "s/^FROM \(.*\) AS $1\$/\1/p" deploy/Dockerfile)"
}

write_debian() {
  debootstrap --variant=minbase bookworm "$1"
  rm -rf "$1"/var/cache/apt/archives/*.deb
  # It reaches PyPI as this machine does.
  for setting in /etc/pip.conf /usr/local/share/ca-certificates; do
    [[ ! -e $setting ]] || cp --archive --parents "$setting" "$1"
  done
}

# This machine's toolkit, less the large libraries, which the build takes from torch.
write_cuda() {
  tar --create --directory / --exclude='libcu'{blas,dnn,fft,rand,solver,sparse}'*' --exclude='lib'{nccl,nvrtc}'*' \
    usr/local/cuda-13.0 | tar --extract --directory "$1"
}

build_images() {
  for stage in coordinator worker; do
    buildah build --layers --file deploy/Dockerfile --target $stage --tag sla2-$stage \
      --build-arg CMAKE_ARGS="${CMAKE_ARGS:-}" \
      --build-arg CMAKE_BUILD_PARALLEL_LEVEL="${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}" .
  done
  buildah images --filter 'reference=sla2-*'
}

# Runs a command as the image's user, in a new container of sla2-$1 that sees the folder `site`.
inside() {
  buildah run --volume "$site/storage:/storage" --volume "$site/home:/tmp" --env HF_HOME=/storage/huggingface \
    --env HF_HUB_OFFLINE=1 "$(buildah from --pull-never "sla2-$1")" -- "${@:2}" </dev/null
}

serve() {
  local entrypoint
  entrypoint=$(buildah inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' "sla2-$1")
  inside "$1" "$entrypoint" "${@:2}" &>>"$site/$1.log" &
}

sla2() { inside coordinator env SLA2_CREDENTIALS=/tmp/secrets/user timeout 900 sla2 "$@"; }

run_job() {
  ip link set lo up
  site=$folder/site
  rm -rf "$site"
  mkdir -p "$site"/{home,storage/huggingface/hub}
  tests/deploy/make_job.sh "$site/storage"
  cp --archive "${HF_HOME:-$HOME/.cache/huggingface}/hub/models--google--flan-t5-small" "$site/storage/huggingface/hub"
  chown --recursive 10001:10001 "$site"/{home,storage}
  trap 'tail -n 20 "$site"/*.log >&2' ERR

  # A GPU would have all of these loaded, and a job without one has none.
  inside worker python -c '
import ctypes, sla2, torch
for library in "libibverbs.so.1", "libmlx5.so.1", sla2.__path__[0] + "/lib/libsla2_cuda.so":
    ctypes.CDLL(library)
print("The operator runs on", sla2.kernel())'
  for image in coordinator worker; do
    inside $image sh -c 'rclone version && hf --help && test -s /etc/ssl/certs/ca-certificates.crt' >/dev/null
  done

  inside coordinator sla2 credentials /tmp/secrets
  serve coordinator --listen 0.0.0.0:7420 --state /var/lib/sla2 --storage /storage \
    --credentials /tmp/secrets/coordinator
  serve worker --name one --credentials /tmp/secrets/worker
  serve worker --name two --credentials /tmp/secrets/worker
  for _ in {1..300}; do if grep --quiet "listening on" "$site/coordinator.log"; then break; else sleep 1; fi; done
  sla2 wait "$(sla2 submit /storage/job.yaml)"
  python3 - "$site/storage/out/report.json" <<'PYTHON'
import json
import sys

report = json.load(open(sys.argv[1]))
assert report["evaluate"]["tuned"] > 0 and report["kernel"] != "composed", report
print("The job ran on two workers with", report["kernel"])
PYTHON
}

# From the image's files, since an archive of it would take twice the room.
make_sif() {
  local container prefix=$folder/apptainer
  [[ -x $prefix/bin/apptainer ]] ||
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge apptainer=1.4.5
  rm -f "$folder/sla2.sif"
  container=$(buildah from --pull-never sla2-worker)
  PATH=$prefix/bin:$PATH
  apptainer build --notest --build-arg BOOTSTRAP=localimage --build-arg IMAGE="$(buildah mount "$container")" \
    --mksquashfs-args '-comp zstd -Xcompression-level 1' "$folder/sla2.sif" deploy/slurm/sla2.def
  # As for a user who is not root. Root's way needs every capability, which a sandbox may not give.
  APPTAINER_USERNS=1 apptainer test "$folder/sla2.sif"
}

if [[ $* == --isolated-run ]]; then
  set -o errtrace
  run_job
  exit
fi

printf '%s\n' buildah debootstrap | scripts/install.sh --listed
trap 'buildah rm --all >/dev/null' EXIT
(($# > 0)) || set -- build run
for step in "$@"; do
  case $step in
    stand-ins)
      make_stand_in base write_debian
      make_stand_in cuda write_cuda
      ;;
    build) build_images ;;
    # The programs then have loopback alone, and end with the step.
    run) unshare --net --pid --mount-proc --fork --kill-child scripts/check_images.sh "$folder" --isolated-run ;;
    apptainer) make_sif ;;
    *) echo "There is no step $step" >&2 && exit 2 ;;
  esac
  echo "$step: passed after $SECONDS s"
done
