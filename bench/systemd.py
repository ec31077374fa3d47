#!/usr/bin/env python3
"""Boots a full Debian with systemd from a qcow2 image: on QEMU, and on retake while it records and replays.

The image is made once, with mmdebstrap from the machine's own apt sources.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import guest
from product import SYSTEM, icount

FOLDER = guest.FOLDER / "debian"
PACKAGES = "systemd-sysv,udev,dbus,kmod,initramfs-tools,linux-image-amd64"
SERVICE = """[Unit]
After=multi-user.target
[Service]
ExecStart=/bin/sh -c 'echo == up $(nproc) $(systemctl --failed --no-legend | wc -l) >/dev/ttyS0; systemctl poweroff'
[Install]
WantedBy=multi-user.target
"""


def build() -> None:
    if (FOLDER / "disk.qcow2").exists():
        return
    FOLDER.mkdir(parents=True, exist_ok=True)
    query = ["apt-get", "indextargets", "--format", "$(RELEASE) $(REPO_URI)", "Origin: Debian", "Label: Debian"]
    suite, mirror = subprocess.check_output(query, text=True).splitlines()[0].split()
    (FOLDER / "report.service").write_text(SERVICE)
    settings = '"$1/etc/initramfs-tools"'
    subprocess.run(
        [
            "mmdebstrap",
            "--variant=minbase",
            f"--include={PACKAGES}",
            f"--essential-hook=mkdir -p {settings}/conf.d; echo MODULES=list >{settings}/conf.d/small",
            f"--essential-hook=printf '%s\\n' ata_piix sd_mod ext4 >{settings}/modules",
            "--dpkgopt=force-confold",
            "--customize-hook=upload report.service /etc/systemd/system/report.service",
            '--customize-hook=chroot "$1" systemctl enable report.service',
            "--customize-hook=download /vmlinuz vmlinuz",
            "--customize-hook=download /initrd.img initrd",
            *[suite, "disk.ext2", mirror],
        ],
        cwd=FOLDER,
        check=True,
    )
    subprocess.run(["qemu-img", "convert", "-O", "qcow2", "disk.ext2", "disk.new"], cwd=FOLDER, check=True)
    (FOLDER / "disk.ext2").unlink()
    (FOLDER / "disk.new").rename(FOLDER / "disk.qcow2")


def boot(program: list[str], processors: int) -> tuple[float, bytes]:
    """The seconds until the system is up, and all that it printed."""
    machine = f"-cpu qemu64 -m 1024 -smp {processors} -display none -monitor none -net none -serial stdio -no-reboot"
    images = "-kernel vmlinuz -initrd initrd -snapshot -hda disk.qcow2"
    command = [*program, *machine.split(), *images.split(), "-append", "console=ttyS0 quiet root=/dev/sda rw"]
    began, seconds, console = time.monotonic(), 0.0, b""
    with subprocess.Popen(command, cwd=FOLDER, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        for line in child.stdout or []:
            console += line
            if f"== up {processors} 0".encode() in line:
                seconds = time.monotonic() - began
    if child.returncode or not seconds:
        sys.exit(f"{program[0]} did not bring every unit up (status {child.returncode}): {console[-600:]!r}")
    return seconds, console


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processors", type=int, nargs="*", default=[1, 4])
    options = parser.parse_args()
    build()
    with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:
        os.environ["XDG_DATA_HOME"] = scratch
        for processors in options.processors:
            file = Path(scratch, f"{processors}.rr")
            peer, _ = boot(["qemu-system-x86_64"], processors)
            recording, recorded = boot([*SYSTEM, *icount("record", file)], processors)
            replay, replayed = boot([*SYSTEM, *icount("replay", file)], processors)
            if recorded != replayed:
                sys.exit("the replay printed something other than its recording")
            print(f"-smp {processors}: qemu {peer:.1f} s, record {recording:.1f} s, replay {replay:.1f} s", flush=True)


if __name__ == "__main__":
    main()
