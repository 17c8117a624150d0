#!/bin/sh
# Build the image and run it, with no container engine. Needs root, and Debian's buildah and debootstrap.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
chmod 755 "$work"
server=
trap '[ -z "$server" ] || kill "$server" 2>/dev/null; wait; rm -rf "$work"' EXIT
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
port=$(python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])')
# It shares this machine's network, so it is told to stay on loopback.
run="$b run --isolation chroot -e KFENGINE_HOST=127.0.0.1 -e KFENGINE_PORT=$port $container --"
probe=$($b inspect --type image --format '{{index .Docker.Config.Healthcheck.Test 3}}' localhost/kfengine)
session=http://127.0.0.1:$port/v1/sessions/tank

start() {
    $run sh -c 'echo $$ >/data/pid; exec kfengine serve' 2>>"$work/server" &
    for _ in $(seq 60); do
        sleep 0.5
        if $run python -c "$probe" 2>/dev/null; then
            server=$($run cat /data/pid)
            return
        fi
    done
    server=$($run cat /data/pid)
    cat "$work/server"
    exit 1
}

test "$($run id -u)" = 10001
start
curl -fsS -o /dev/null -X PUT "$session" -d '{"model": {"type": "random_walk", "axes": ["level"], "noise_density": 1},
    "sensors": {"gauge": {"observes": ["level"], "std": 1}}}'
curl -fsS -o /dev/null "$session/measurements" -d '{"time": 1, "value": 4.2}'
kill "$server"
wait
server=
start
curl -fsS "$session/estimate" | grep -F '"state":[4.2]'
if grep Compiling "$work/server"; then exit 1; fi
echo "The image runs as a plain user, starts without compiling, passes its health check and keeps its data."
