#!/bin/busybox sh
# The first process of the guest that runs a host's program. The snapshot is taken while it waits for its order.
# The serial ports are the program's output (0), its errors (1), this console (2) and the program's input (3).
/bin/busybox mkdir -p /.retake/bin /usr/bin /etc
/bin/busybox cp /bin/busybox /.retake/busybox
for folder in /.retake/bin /bin /usr/bin; do
    /.retake/busybox --install -s $folder
done
export PATH=/.retake/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
mount -o remount,size=90% /
mkdir /dev/pts /dev/shm
mount -t devpts pts /dev/pts
chmod 1777 /tmp /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
echo root:x:0:0::/root:/bin/sh >/etc/passwd
echo root:x:0: >/etc/group
ifconfig lo up
port=$(sed 's/.*console=\([a-zA-Z]*\)2.*/\/dev\/\1/' /proc/cmdline)

set --
cd /.retake
mkfifo in out errors
stty -echo -onlcr
stty -F ${port}0 raw -echo clocal
stty -F ${port}1 raw -echo clocal
# The input comes in lines that Ctrl-D ends, so that it can end too. What has been passed on is sent back as a receipt.
stty -F ${port}3 raw -echo clocal icanon iexten
# The signals that are passed on go to every process, and these must outlive them.
trap '' HUP INT TERM
cat out >${port}0 &
relays=$!
cat errors >${port}1 &
relays="$relays $!"
(exec tee ${port}3 <${port}3 >in) &
trap - HUP INT TERM
sleep 0.1
echo "retake ready"

read -r block count
dd if=/dev/zero bs="$block" count="$count" status=none | tar -xf - -C / || echo "retake failed"
cat seed >/dev/urandom
blockdev --flushbufs /dev/urandom
(read -r signal && kill -"$signal" -1) <${port}2 &
# Opening the relays' pipes here lets them end even if the program uses neither.
. ./order 3>out 4>errors
status=$?
wait $relays
echo "retake status $status"
sleep 1000000
