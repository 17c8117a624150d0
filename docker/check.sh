#!/bin/sh
# Build the image and run it, with no container engine. Needs root, and Debian's buildah and debootstrap.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
chmod 755 "$work"
server=
trap '[ -z "$server" ] || kill -KILL "$server" 2>/dev/null || true; wait; rm -rf "$work"' EXIT
b="buildah --storage-driver vfs --root $work/images --runroot $work/run"

echo "Making a base image from Debian's packages"
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Release: bookworm' | head -n 1)
debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$work/rootfs" $mirror >"$work/log"
base=$($b from scratch)
$b add --quiet "$base" "$work/rootfs" /
$b commit --quiet --rm "$base" localhost/base >/dev/null
rm -rf "$work/rootfs"

# The build uses this machine's package index and certificates, without leaving them in the image.
python3 -m pip config list | sed -nE "s/^[^.]*\.(index-url|trusted-host)='(.*)'$/\1 = \2/p" | sort -u -k1,1 >"$work/index"
{ echo "[global]"; cat "$work/index"; echo "cert = /etc/ssl/certs/ca-certificates.crt"; } >"$work/pip.conf"
bundle=${PIP_CERT:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}}
$b build --isolation chroot --pull=never --format docker --build-arg BASE=localhost/base \
    -v "$work/pip.conf:/etc/pip.conf:ro" -v "$bundle:/etc/ssl/certs/ca-certificates.crt:ro" \
    -f docker/Dockerfile -t localhost/kfengine .

container=$($b from --pull=never localhost/kfengine)
root=$($b mount "$container")
setting() { $b inspect --type image --format "$1" localhost/kfengine; }
image_user=$(setting '{{.Docker.Config.User}}')
image_variables=$(setting '{{range .Docker.Config.Env}}{{.}} {{end}}')
image_folder=$(setting '{{.Docker.Config.WorkingDir}}')
image_command=$(setting '{{range .Docker.Config.Entrypoint}}{{.}} {{end}}{{range .Docker.Config.Cmd}}{{.}} {{end}}')
health_check=$(setting '{{index .Docker.Config.Healthcheck.Test 3}}')
port=$(python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])')
url=http://127.0.0.1:$port
session=$url/v1/sessions/tank

fail() {
    cat "$work/server"
    echo "Failed: $1" >&2
    exit 1
}

# Runs a command as an engine would: as process 1, as $user, with a read-only root and $volume at /data.
# It shares this machine's network, so it is told to stay on loopback. It replaces its shell, so use ( ) or &.
inside() {
    exec unshare --mount --pid --fork --kill-child sh -ec '
        root=$1 volume=$2 user=$3
        shift 3
        mount --bind -o ro "$root" "$root"
        mount --bind "$volume" "$root/data"
        mount -t proc proc "$root/proc"
        for device in null urandom; do mount --bind "/dev/$device" "$root/dev/$device"; done
        exec chroot --userspec="$user" --groups= "$root" "$@"
    ' sh "$root" "$volume" "$user" env -i -C "$image_folder" $image_variables $variables \
        KFENGINE_HOST=127.0.0.1 KFENGINE_PORT="$port" "$@"
}
for device in null urandom; do [ -e "$root/dev/$device" ] || touch "$root/dev/$device"; done

start() {
    inside $image_command >>"$work/server" 2>&1 &
    outer=$!
    for _ in $(seq 150); do
        sleep 0.2
        server=$(pgrep -P "$outer") || continue
        if curl -fs -o "$work/ready" "$url/readyz"; then return; fi
    done
    fail "the server did not get ready."
}

stop() {
    grep -Eq '^NSpid:.*[[:space:]]1$' "/proc/$server/status" || fail "the server is not process 1."
    kill -TERM "$server"
    timeout 20 tail --pid="$server" -s 0.1 -f /dev/null || fail "SIGTERM did not end the server."
    server=
    wait "$outer" || fail "the server ended with status $?."
}

# Takes a user and group, and then any variables.
check() {
    user=$1
    shift
    variables=$*
    # A new volume takes its owner and mode from the image.
    volume=$(mktemp -d "$work/volume.XXXXXX")
    chown --reference="$root/data" "$volume"
    chmod --reference="$root/data" "$volume"
    : >"$work/server"

    (inside python -c 'if True:
        import os, pyarrow, kfengine_service.server
        from kfengine.kernels import families, machine
        assert os.statvfs("/").f_flag & os.ST_RDONLY
        assert not families.missing(families.registered()), "Some kernels are not in the image."
        print(f"As user {os.getuid()}, with kernels for {machine.level()}", end="")')
    start
    if grep compiling "$work/ready"; then fail "it is compiling."; fi
    (inside python -c "$health_check") || fail "its health check does not pass."
    curl -fsS -o /dev/null -X PUT "$session" -d '{"model": {"type": "random_walk", "axes": ["level"], "noise_density": 1},
        "sensors": {"gauge": {"observes": ["level"], "std": 1}}}'
    curl -fsS -o /dev/null "$session/measurements" -d '{"time": 1, "value": 4.2}'
    stop
    start
    curl -fsS "$session/estimate" | grep -Fq '"state":[4.2]' || fail "it lost its data."
    stop
    if grep -iq compiling "$work/server"; then fail "it compiled."; fi
    echo "${variables:+ ($variables)}: passed"
}

test "$image_user" = 10001
check "$image_user:$image_user"
check "$image_user:$image_user" NUMBA_CPU_NAME=haswell
check "$image_user:$image_user" NUMBA_CPU_NAME=x86-64-v3
# This user has no name, no home and no group in the image.
check 54321:54321 NUMBA_CPU_NAME=generic
echo "On a read-only root, the image starts without compiling, passes its health check and keeps its data."
echo "As process 1, it ends on SIGTERM."
