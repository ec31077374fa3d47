"""Builds the benchmark's guest from stock Debian packages, through apt and without root."""

import os
import shutil
import stat
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
FOLDER = HERE.parent / "target/bench"
JOBS = sorted(job.name for job in (HERE / "jobs").iterdir())
PROGRAMS = ["busybox-static", "mawk", "sqlite3", "zstd"]


def fetch() -> None:
    """Leaves the kernel as `vmlinuz`, and the programs with their libraries in `root`."""
    with tempfile.TemporaryDirectory(dir=FOLDER) as name:
        work = Path(name)
        (work / "lists/partial").mkdir(parents=True)
        (work / "archives/partial").mkdir(parents=True)
        (work / "installed").touch()
        (work / "apt.conf").write_text(
            f'Dir::State::lists "{work}/lists"; Dir::State::status "{work}/installed"; Dir::Cache "{work}";\n'
            'APT::Architecture "amd64"; APT::Architectures { "amd64"; }; APT::Sandbox::User "root";\n'
            'APT::Install-Recommends "false"; Debug::NoLocking "true";\n'
        )

        def apt(tool: str, *words: str, check: bool = True) -> str:
            command = [tool, "-qq", "-c", str(work / "apt.conf"), *words]
            return subprocess.run(command, cwd=work, check=check, stdout=subprocess.PIPE, text=True).stdout

        apt("apt-get", "update", check=False)
        apt("apt-get", "install", "--download-only", "--yes", *PROGRAMS)
        for package in (work / "archives").glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, work / "root"], check=True)
        for unused in ("usr/share", "usr/lib/x86_64-linux-gnu/gconv"):
            shutil.rmtree(work / "root" / unused, ignore_errors=True)
        depends = apt("apt-cache", "depends", "linux-image-amd64").split()
        apt("apt-get", "download", depends[depends.index("Depends:") + 1])
        subprocess.run(["dpkg-deb", "--extract", next(work.glob("linux-image*.deb")), work / "kernel"], check=True)
        next((work / "kernel").rglob("vmlinuz*")).rename(FOLDER / "vmlinuz")
        (work / "root").rename(FOLDER / "root")


def archive(members: dict[str, Path]) -> bytes:
    """A cpio archive in the "newc" format, which Linux unpacks as its first file system."""
    out = bytearray()
    for name, path in [*members.items(), ("TRAILER!!!", HERE)]:
        mode, body = path.lstat().st_mode, b""
        if not stat.S_ISDIR(mode):
            body = os.fsencode(path.readlink()) if stat.S_ISLNK(mode) else path.read_bytes()
        label = os.fsencode(name) + b"\0"
        out += f"070701{len(out):08x}{mode:08x}{0:016x}{1:08x}{0:08x}{len(body):08x}{0:032x}".encode()
        for piece in (f"{len(label):08x}{0:08x}".encode() + label, body):
            out += piece
            out += bytes(-len(out) % 4)
    return bytes(out)


def build() -> list[str]:
    """Returns the options, in QEMU's spelling, that boot the guest. They end with `-append`."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    root = FOLDER / "root"
    if not root.exists():
        fetch()
    members = {str(path.relative_to(root)): path for path in sorted(root.rglob("*"))}
    members |= {name: HERE / name for name in ["init", "jobs", *(f"jobs/{job}" for job in JOBS)]}
    (FOLDER / "initrd").write_bytes(archive(members))
    machine = "-cpu qemu64 -m 512 -display none -monitor none -net none -serial stdio -no-reboot".split()  # noqa: SIM905
    return [*machine, "-kernel", str(FOLDER / "vmlinuz"), "-initrd", str(FOLDER / "initrd"), "-append"]


def command_line(words: str) -> str:
    return f"console=ttyS0 quiet panic=-1 mitigations=off {words}"
