#!/bin/busybox sh
# udhcpc calls this with the lease in the environment.
[ "$1" = bound ] || exit 0
ip address add "$ip/$mask" dev "$interface"
[ -z "$router" ] || ip route add default via "$router"
mkdir -p /etc
[ -z "$dns" ] || echo "nameserver $dns" >/etc/resolv.conf
