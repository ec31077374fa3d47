"""The guest of guest.py for AArch64: Debian's stock arm64 kernel, busybox and the drivers.

As a program, it prints the paths of the kernel and the initrd.
"""

import fcntl
from pathlib import Path

from guest import FOLDER, HERE, archive, copy_drivers, unpack_kernel, unpacked

KERNEL, INITRD = FOLDER / "vmlinuz-arm64", FOLDER / "initrd-arm64"


def build() -> tuple[Path, Path]:
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / "lock-arm64").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not KERNEL.exists():
            with unpacked(["busybox-static"], "arm64") as (work, apt):
                unpack_kernel("linux-image-arm64", work, apt)
                root = work / "root"
                copy_drivers(work / "kernel", root / "drivers")
                members = {str(path.relative_to(root)): path for path in sorted(root.rglob("*"))}
                INITRD.write_bytes(archive(members | {"init": HERE / "init"}))
                next((work / "kernel").rglob("vmlinuz*")).rename(KERNEL)
    return KERNEL, INITRD


if __name__ == "__main__":
    print(*build(), sep="\n")
