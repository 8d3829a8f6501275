#!/usr/bin/env bash
# with_two_hosts.sh COMMAND...   Run a command on the first of two network namespaces that only reach each other.
# mpirun is set up to treat them as two hosts, with TCP between them. Both end with the command.
set -euo pipefail

if [ $$ != 1 ]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
fi
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT

hostname first
unshare --net --uts sh -c "hostname second; touch $state/ready; exec sleep infinity" &
second=$!
until [ -e "$state/ready" ]; do
    kill -0 $second
    sleep 0.1
done
ip link add wire type veth peer name wire netns $second
up() { echo "ip link set lo up; ip address add $1/24 dev wire; ip link set wire up"; }
sh -ec "$(up 10.77.0.1)"
nsenter --target $second --net sh -ec "$(up 10.77.0.2)"
printf '127.0.0.1 localhost\n10.77.0.1 first\n10.77.0.2 second\n' >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts

# In place of ssh: drop the host's name, and run the rest there.
printf '#!/bin/sh\nshift\nexec nsenter --target %s --net --uts sh -c "$*"\n' $second >"$state/enter"
chmod +x "$state/enter"
printf 'first slots=1\nsecond slots=1\n' >"$state/hostfile"
export OMPI_MCA_plm_rsh_agent=$state/enter OMPI_MCA_orte_default_hostfile=$state/hostfile
export OMPI_MCA_pml=ob1 OMPI_MCA_btl=tcp,self OMPI_MCA_btl_tcp_if_include=wire OMPI_MCA_oob_tcp_if_include=wire
"$@"
