#!/usr/bin/env python3
"""Times a boot from a disk, and reads and writes through each controller, on QEMU and on retake."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import guest
from product import SYSTEM, icount
from speed import Row, measure

CONTROLLERS = {"ide": "drivers=ata_piix,sd_mod disk=sda", "virtio": "drivers=virtio_pci,virtio_blk disk=vda"}


def compare(machine: list[str], scratch: Path) -> list[Row]:
    """QEMU, a recording and its replay. None of them changes the image."""
    programs = [["qemu-system-x86_64"], *(SYSTEM + icount(mode, scratch / "run.rr") for mode in ("record", "replay"))]
    rows = [measure([*program, *machine, "-snapshot"], {"XDG_DATA_HOME": str(scratch)}) for program in programs]
    if not rows[0].checksums or any(row.checksums != rows[0].checksums for row in rows):
        sys.exit(f"the runs disagree: {[row.console[-300:] for row in rows]}")
    return rows


def boot_disk(boot: list[str], scratch: Path) -> list[str]:
    """Moves the kernel and the initrd from the options `boot` to a disk with ISOLINUX."""
    tree, kernel = scratch / "tree", boot.index("-kernel")
    tree.mkdir()
    for file in [
        "/usr/lib/ISOLINUX/isolinux.bin",
        "/usr/lib/syslinux/modules/bios/ldlinux.c32",
        *boot[kernel + 1 :: 2],
    ]:
        shutil.copy(file, tree)
    (tree / "isolinux.cfg").write_text(f"default /vmlinuz initrd=/initrd {guest.command_line('')}\n")
    script = """xorriso -as mkisofs -quiet -o boot.iso -isohybrid-mbr /usr/lib/ISOLINUX/isohdpfx.bin -b isolinux.bin \\
        -no-emul-boot -boot-load-size 4 -boot-info-table tree 2>/dev/null; qemu-img convert -O qcow2 boot.iso boot"""
    subprocess.run(["sh", "-ec", script], cwd=scratch, check=True)
    return [*boot[:kernel], "-hda", str(scratch / "boot")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=256, help="the size of the disk, a multiple of 32")
    parser.add_argument("--rounds", type=int, default=3, help="each rate is the median of so many runs")
    options = parser.parse_args()
    mib = options.mib
    boot = guest.build(with_drivers=True)
    with tempfile.TemporaryDirectory(dir=guest.FOLDER) as name:
        scratch = Path(name)
        print(f"{'':24}", *(f"{title:>8}" for title in ("qemu", "record", "replay")))
        rows = compare(boot_disk(guest.build(), scratch), scratch)
        print(f"{'boot from disk, s':24}", *(f"{row.seconds['boot']:8.1f}" for row in rows), flush=True)
        (scratch / "disk").write_bytes(os.urandom(mib << 20))
        for controller, words in CONTROLLERS.items():
            line = guest.command_line(f"{words} mib={mib} jobs=attach,read-disk,write-disk,check-disk")
            drive = f"file={str(scratch).replace(',', ',,')}/disk,format=raw,if={controller}"
            rounds = [compare([*boot, line, "-drive", drive], scratch) for _ in range(options.rounds)]
            for job in ("read", "write"):
                times = ([row.seconds[f"{job}-disk"] for row in rows] for rows in zip(*rounds, strict=True))
                rates = (f"{mib / statistics.median(seconds):8.1f}" for seconds in times)
                print(f"{f'{controller} {job}, MiB/s':24}", *rates, flush=True)


if __name__ == "__main__":
    main()
