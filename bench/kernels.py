#!/usr/bin/env python3
"""Fetches one of Debian's other stock kernels, with a static busybox, and prints the folder that holds the two."""

import argparse
import fcntl
import platform
import subprocess

from guest import FOLDER, unpacked

# The architecture, the suite and the package. Bookworm is the last release with 32-bit kernels.
KERNELS = {
    "backports": ("amd64", "{release}-backports", "linux-image-amd64"),
    "686": ("i386", "bookworm", "linux-image-686"),
    "686-pae": ("i386", "bookworm", "linux-image-686-pae"),
}


def sources(suite: str) -> str:
    """A list of sources for apt: the suite and the release that it belongs to, on this host's own mirror."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", f"Codename: {release}"]
    mirrors = subprocess.check_output(query, text=True).split()
    if not mirrors:
        raise SystemExit("apt knows no mirror of Debian: is this Debian, and has `apt-get update` been run?")
    suite = suite.format(release=release)
    return "".join(f"deb {mirrors[0]} {name} main\n" for name in {suite, suite.split("-")[0]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kernel", choices=KERNELS)
    name = parser.parse_args().kernel
    architecture, suite, package = KERNELS[name]
    folder = FOLDER / f"kernel-{name}"
    FOLDER.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            with unpacked(["busybox-static"], architecture, sources(suite)) as (work, apt):
                # The newest version comes first.
                apt("apt-get", "download", apt("apt-cache", "show", package).split("\nDepends: ")[1].split()[0])
                subprocess.run(["dpkg-deb", "--extract", next(work.glob("linux-*.deb")), work / "root"], check=True)
                (work / "done").mkdir()
                next((work / "root").rglob("vmlinuz*")).rename(work / "done/vmlinuz")
                next((work / "root").rglob("bin/busybox")).rename(work / "done/busybox")
                (work / "done").rename(folder)
    print(folder)


if __name__ == "__main__":
    main()
