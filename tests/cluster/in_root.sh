#!/usr/bin/env bash
# in_root.sh ROOT COMMAND...   Run a command in a debootstrap root. Its mounts and processes end with it.
set -euo pipefail

if [ $$ != 1 ]; then
    exec unshare --mount --pid --fork --kill-child "$0" "$@"
fi
root=$1
shift
mount -t proc proc "$root/proc"
mount --rbind /dev "$root/dev"
mount --rbind /sys "$root/sys"
# The root finds and trusts the package servers as the host does.
cp -L /etc/hosts /etc/resolv.conf "$root/etc/"
cp -L /etc/ssl/certs/ca-certificates.crt "$root/etc/host-certificates.crt"
kept=()
for name in http_proxy https_proxy no_proxy PIP_INDEX_URL OPENBLAS_CORETYPE OPENBLAS_L2_SIZE; do
    [ -z "${!name:-}" ] || kept+=("$name=${!name}")
done
chroot "$root" env -i HOME=/root PATH=/usr/sbin:/usr/bin LC_ALL=C.UTF-8 PIP_CERT=/etc/host-certificates.crt \
    "${kept[@]}" "$@"
