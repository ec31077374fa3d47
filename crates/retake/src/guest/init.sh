#!/bin/busybox sh
# The default guest's first process: a shell, or the demo's story.
/bin/busybox --install -s /bin
export PATH=/bin HOME=/tmp
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
cd /tmp
if [ -f /e1000.ko ] && insmod /e1000.ko; then
    ip link set lo up
    ip link set eth0 up
    udhcpc -n -q -T 1 -t 10 -s /bin/lease >/dev/null 2>&1 || echo "The network gave no address."
fi

random() {
    echo $(($(od -An -N4 -tu4 /dev/urandom) % $1))
}

pick() {
    shift "$(random $#)"
    echo "$1"
}

if [ "$retake" = story ]; then
    echo
    echo "  On $(date -u '+%e %B %Y at %T' | xargs), Linux $(uname -r) woke up and"
    echo "  met $(pick 'an otter' 'a heron' 'a badger' 'a moth' 'a lynx' 'an owl')" \
        "$(pick 'under a bridge' 'in a lighthouse' 'on a glacier' 'behind the bakery' 'aboard a ferry')."
    echo "  They threw dice: $(for _ in 1 2 3 4 5 6; do echo $(($(random 6) + 1)); done | xargs)."
    echo "  The secret that they agreed on was $(od -An -N16 -tx1 /dev/urandom | tr -d ' ')."
    echo "  It had all taken $(cut -d' ' -f1 /proc/uptime) seconds, and could never happen again."
    echo
else
    echo "Linux $(uname -r) with busybox. \`exit\` switches the machine off."
    setsid cttyhack sh
fi
# Setting the terminal waits until the console has sent everything.
stty sane
dmesg -n 1
poweroff -f
