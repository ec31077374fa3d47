"""Builds the benchmark's guest from stock Debian packages, through apt and without root.

As a program, it builds the guest with drivers that the tests use, and prints its options, one a line.
"""

import fcntl
import lzma
import os
import re
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).resolve().parent
FOLDER = HERE.parent / "target/bench"
JOBS = sorted(job.name for job in (HERE / "jobs").iterdir())
PROGRAMS = ["busybox-static", "mawk", "sqlite3", "zstd"]
WIDE_JOBS = sorted(job.name for job in (HERE / "wide-jobs").iterdir())
WIDE_PROGRAMS = ["cpp", "libjpeg-turbo-progs", "luajit", "python3-minimal"]
# By QEMU's name: Debian's, its kernel, and the machine.
FOREIGN = {
    "i386": ("i386", "linux-image-686-pae", "-cpu qemu32"),
    "aarch64": ("arm64", "linux-image-arm64", "-M virt -cpu cortex-a57"),
}
DRIVERS = ["8139cp", "e1000", "snd_intel8x0", "virtio_net", "virtio_pci", "virtio_rng"]
DRIVERS += ["bochs", "evdev", "hid_generic", "psmouse", "uhci_hcd", "usbhid"]
DRIVERS += ["ata_piix", "floppy", "isofs", "nls_ascii", "nls_cp437", "sd_mod", "sr_mod", "vfat", "virtio_blk"]


@contextmanager
def unpacked(
    programs: list[str], architecture: str = "amd64", sources: str = ""
) -> Iterator[tuple[Path, Callable[..., str]]]:
    """A scratch folder whose `root` holds the programs with their libraries, and a way to run apt there."""
    with tempfile.TemporaryDirectory(dir=FOLDER) as name:
        work = Path(name)
        (work / "lists/partial").mkdir(parents=True)
        (work / "archives/partial").mkdir(parents=True)
        (work / "installed").touch()
        (work / "apt.conf").write_text(
            f'Dir::State::lists "{work}/lists"; Dir::State::status "{work}/installed"; Dir::Cache "{work}";\n'
            f'APT::Architecture "{architecture}"; APT::Architectures {{ "{architecture}"; }};\n'
            'APT::Sandbox::User "root"; APT::Install-Recommends "false"; Debug::NoLocking "true";\n'
            + (f'Dir::Etc::sourcelist "{work}/sources"; Dir::Etc::sourceparts "-";\n' if sources else "")
        )
        (work / "sources").write_text(sources)

        def apt(tool: str, *words: str, check: bool = True) -> str:
            command = [tool, "-qq", "-c", str(work / "apt.conf"), *words]
            return subprocess.run(command, cwd=work, check=check, stdout=subprocess.PIPE, text=True).stdout

        apt("apt-get", "update", check=False)
        apt("apt-get", "install", "--download-only", "--yes", *programs)
        for package in (work / "archives").glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, work / "root"], check=True)
        for unused in ("usr/share", "usr/lib/x86_64-linux-gnu/gconv"):
            shutil.rmtree(work / "root" / unused, ignore_errors=True)
        yield work, apt


def unpack_kernel(package: str, work: Path, apt: Callable[..., str]) -> Path:
    """Unpacks the kernel that a package such as linux-image-amd64 stands for."""
    depends = apt("apt-cache", "depends", package).split()
    apt("apt-get", "download", depends[depends.index("Depends:") + 1])
    subprocess.run(["dpkg-deb", "--extract", next(work.glob("linux-image*.deb")), work / "kernel"], check=True)
    return work / "kernel"


def fetch() -> None:
    """Leaves the kernel as `vmlinuz`, and the programs with their libraries in `root`, and the rest in `extra`."""
    with unpacked(PROGRAMS) as (work, apt):
        next(unpack_kernel("linux-image-amd64", work, apt).rglob("vmlinuz*")).rename(FOLDER / "vmlinuz")
        library = re.findall(r"libasound2\S*", apt("apt-cache", "depends", "alsa-utils"))[0]
        apt("apt-get", "download", "alsa-utils", library, "libasound2-data")
        for package in [*work.glob("alsa-utils_*.deb"), *work.glob("libasound2*.deb")]:
            subprocess.run(["dpkg-deb", "--extract", package, work / "alsa"], check=True)
        unused_parts = shutil.ignore_patterns("doc", "locale", "man", "sounds", "systemd", "udev")
        shutil.copytree(work / "alsa/usr", work / "extra/usr", symlinks=True, ignore=unused_parts)
        copy_drivers(work / "kernel", work / "extra/drivers")
        for tree in ("root", "extra"):
            shutil.rmtree(FOLDER / tree, ignore_errors=True)
            (work / tree).rename(FOLDER / tree)


def copy_drivers(kernel: Path, into: Path) -> None:
    """Beside each driver's modules goes a file of its name, which lists them in the order of loading."""
    modules = {path.name.split(".")[0].replace("-", "_"): path for path in kernel.rglob("*.ko*")}

    def copy(name: str) -> list[str]:
        body = modules[name].read_bytes()
        body = lzma.decompress(body) if modules[name].suffix == ".xz" else body
        (into / f"{name}.ko").write_bytes(body)
        needs = re.findall(rb"\0depends=([^\0]*)", body)[0].decode().replace("-", "_").split(",")
        return [*(module for need in needs if need for module in copy(need)), name]

    into.mkdir()
    for driver in DRIVERS:
        # One that is missing is built into the kernel.
        (into / driver).write_text(" ".join(copy(driver)) if driver in modules else "")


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


def with_jobs(trees: list[Path]) -> bytes:
    members = {str(path.relative_to(tree)): path for tree in trees for path in sorted(tree.rglob("*"))}
    members |= {name: HERE / name for name in ["init", "jobs"]}
    return archive(members | {f"jobs/{job.name}": job for job in sorted(HERE.glob("*jobs/*"))})


def build(with_drivers: bool = False, wide: bool = False) -> list[str]:
    """Returns the options, in QEMU's spelling, that boot the guest. They end with `-append`."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    initrd = FOLDER / ("initrd" + "-drivers" * with_drivers + "-wide" * wide)
    with (FOLDER / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not all((FOLDER / "extra/drivers" / driver).exists() for driver in DRIVERS):
            fetch()
        if wide and not (FOLDER / "wide").exists():
            with unpacked(WIDE_PROGRAMS) as (work, _):
                (work / "root").rename(FOLDER / "wide")
        trees = [FOLDER / tree for tree, wanted in [("root", True), ("extra", with_drivers), ("wide", wide)] if wanted]
        # Another run may be reading the old one.
        initrd.with_suffix(".new").write_bytes(with_jobs(trees))
        initrd.with_suffix(".new").rename(initrd)
    return options("-cpu qemu64", FOLDER / "vmlinuz", initrd)


def build_foreign(target: str) -> list[str]:
    """As `build`, for one of `FOREIGN`, with the jobs that are not wide."""
    architecture, package, machine = FOREIGN[target]
    folder = FOLDER / target
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not folder.exists():
        with unpacked(PROGRAMS, architecture) as (work, apt):
            (work / "done").mkdir()
            next(unpack_kernel(package, work, apt).rglob("vmlinuz*")).rename(work / "done/vmlinuz")
            (work / "root").rename(work / "done/root")
            (work / "done").rename(folder)
    (folder / "initrd").write_bytes(with_jobs([folder / "root"]))
    return options(machine, folder / "vmlinuz", folder / "initrd")


def options(machine: str, kernel: Path, initrd: Path) -> list[str]:
    rest = "-m 512 -display none -monitor none -net none -serial stdio -no-reboot"
    return [*f"{machine} {rest}".split(), "-kernel", str(kernel), "-initrd", str(initrd), "-append"]


def command_line(words: str, target: str = "x86_64") -> str:
    console = "ttyAMA0" if target == "aarch64" else "ttyS0"
    return f"console={console} quiet panic=-1 mitigations=off {words}"


if __name__ == "__main__":
    print(*build(with_drivers=True), sep="\n")
