#!/bin/bash
# The guest's half of test_bare_metal.py. It leaves what it sees in the current folder, which is shared.
set -euo pipefail
aceline=$1 setup_host=$2 vmxnet3=0000:00:03.0 e1000e=0000:00:04.0

await() {
  until "$@"; do sleep 0.2; done
}

# start NAME: runs NAME.yaml
start() {
  "$aceline" run -c "$1.yaml" &>"$1.log" &
  appliance=$!
  until grep -qs ready: "$1.log"; do kill -0 "$appliance" && sleep 0.2 || exit; done
}

stop() {
  "$aceline" stats --json >"$1.json"
  kill "$appliance"
  wait "$appliance"
}

modprobe vmxnet3
ip link set eth0 up
ip address add 198.19.0.1/24 dev eth0
"$setup_host" --bind eth0 &>routed.log || echo "exit status $?" >>routed.log
"$aceline" run -c nics.yaml &>unbound.log || echo "exit status $?" >>unbound.log
"$setup_host" --hugepages 260 --force --bind eth0 --bind "$e1000e"
"$aceline" ports --json >ports.json

start nics
touch serving
await test -e transferred
stop nics
"$setup_host" --unbind "$vmxnet3" >unbind.log

# Linux's bonding driver is the LACP partner, and gives up on a member that is silent for three seconds.
members_are() {
  [[ $("$aceline" stats --json) =~ \"bond_members\":\ ?$1 ]]
}

echo_on_all() {
  local connection reply
  for connection in "${connections[@]}"; do
    echo "$1" >&"$connection"
    read -r -t 30 reply <&"$connection"
    echo "$reply" >>echoes
  done
}

modprobe -a tun bonding
start bond
ip link add lacp address 02:00:00:00:00:02 type bond mode 802.3ad lacp_rate fast miimon 100 \
  xmit_hash_policy layer3+4
for member in member0 member1; do
  ip link set "$member" down
  ip link set "$member" master lacp
done
ip address add 198.18.2.2/24 dev lacp
ip link set lacp up
await members_are 2
connections=()
for _ in {1..8}; do
  exec {connection}<>/dev/tcp/198.18.2.1/7
  connections+=("$connection")
done
echo_on_all fresh
sleep 4
cp /proc/net/bonding/lacp idle-bond
ip link set member1 down
await members_are 1
echo_on_all survived
stop bond
