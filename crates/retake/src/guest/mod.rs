//! The default guest: the distribution's stock kernel and static busybox, fetched once into the user's cache.

mod apt;
pub mod firmware;

use std::fs::{self, File};
use std::io::Cursor;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use cpio::NewcBuilder;
use retake_machine::{Architecture, BootImages};

use crate::report::tell;
use crate::{images, places};

/// On the kernel's command line, makes the guest tell the demo's story instead of starting a shell.
pub const STORY: &str = "retake=story";

const KERNEL: &str = "vmlinuz";
const BUSYBOX: &str = "busybox";
const SCRATCH: &str = "fetching";
/// The driver of the card that `--net` adds. It is empty if the kernel's package has no such module.
const DRIVER: &str = "e1000.ko";
const DIRECTORY: u32 = 0o040_755;
const PROGRAM: u32 = 0o100_755;

/// Supplies the kernel, and the initrd unless `images` has one.
pub fn complete(architecture: Architecture, images: &mut BootImages, with_network: bool) -> Result<()> {
    images.command_line = format!("quiet panic=-1 {}", images.command_line).trim_end().into();
    complete_with(architecture, images, include_bytes!("init.sh"), with_network)
}

/// Supplies the kernel and the initrd where `images` has none. The initrd's first process is the script `init`.
pub fn complete_with(
    architecture: Architecture,
    images: &mut BootImages,
    init: &[u8],
    with_network: bool,
) -> Result<()> {
    let (kernel, busybox) = files(architecture)?;
    if images.kernel.is_empty() {
        images.kernel = images::read("kernel", Some(&kernel))?;
    }
    if images.initrd.is_empty() {
        let Some(busybox) = busybox else {
            bail!("there is no apt to fetch a static busybox with, nor is one installed: pass --initrd FILE");
        };
        let driver = fs::read(kernel.with_file_name(DRIVER)).ok().filter(|_| with_network).unwrap_or_default();
        images.initrd = initrd(&images::read("program", Some(&busybox))?, init, &driver)?;
    }
    Ok(())
}

fn files(architecture: Architecture) -> Result<(PathBuf, Option<PathBuf>)> {
    let debian = if architecture == Architecture::Aarch64 { "arm64" } else { "amd64" };
    let starts = |start: &'static str| {
        move |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(start.as_bytes()))
    };
    let fetch = |apt: &apt::Apt| {
        let package = apt.kernel_package(&[&format!("linux-image-{debian}"), "linux-image-generic"])?;
        let (kernel, driver) = (apt.extract(&package, starts(KERNEL))?, apt.find(&package, starts(DRIVER))?);
        Ok([kernel, driver.unwrap_or_default(), apt.extract("busybox-static", |path| path.ends_with("bin/busybox"))?])
    };
    let folder = cached(&format!("guest-{debian}"), debian, "a kernel and busybox", [KERNEL, DRIVER, BUSYBOX], fetch)
        .context("cannot fetch the default guest (--kernel FILE and --initrd FILE name another)")?;
    folder.map_or_else(|| of_host(architecture), |folder| Ok((folder.join(KERNEL), Some(folder.join(BUSYBOX)))))
}

/// The folder of the cache that holds the files `names`, which `fetch` gives the first time. Without apt, none.
fn cached<const N: usize>(
    folder: &str,
    debian_architecture: &str,
    what: &str,
    names: [&str; N],
    fetch: impl FnOnce(&apt::Apt) -> Result<[Vec<u8>; N]>,
) -> Result<Option<PathBuf>> {
    let cache = places::cache()?;
    let folder = cache.join(folder);
    // Of two first runs, one fetches and the other waits.
    let lock = File::open(&cache).and_then(|lock| lock.lock().map(|()| lock));
    let _lock = lock.with_context(|| format!("cannot lock {}", cache.display()))?;
    if !names.iter().all(|name| folder.join(name).exists()) {
        if !apt::is_installed() {
            return Ok(None);
        }
        tell(&format!("fetching {what} through apt, once, into {}", folder.display()));
        // It has a fixed name, so that what an interrupted fetch left is cleared by the next.
        let _ = fs::remove_dir_all(cache.join(SCRATCH));
        let scratch = tempfile::Builder::new().prefix(SCRATCH).rand_bytes(0).tempdir_in(cache)?;
        let files = fetch(&apt::Apt::update(scratch.path(), debian_architecture)?)?;
        fs::create_dir_all(&folder)?;
        for (name, contents) in names.into_iter().zip(files) {
            fs::write(scratch.path().join(name), contents)?;
            fs::rename(scratch.path().join(name), folder.join(name))?;
        }
    }
    Ok(Some(folder))
}

/// The host's own kernel and busybox, where there is no apt.
fn of_host(architecture: Architecture) -> Result<(PathBuf, Option<PathBuf>)> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = release.trim();
    let kernels = [format!("/boot/vmlinuz-{release}"), format!("/lib/modules/{release}/vmlinuz")];
    let Some(kernel) =
        kernels.into_iter().find(|path| std::env::consts::ARCH == architecture.name() && File::open(path).is_ok())
    else {
        bail!(
            "there is no apt to fetch a guest with, and the host's kernel is not readable or does not suit: \
             run `retake record --kernel KERNEL --initrd INITRAMFS` with a Linux of your own"
        );
    };
    let programs = ["/bin/busybox.static", "/bin/busybox", "/sbin/busybox"];
    let busybox = programs.into_iter().find(|path| fs::read(path).is_ok_and(|program| is_static(&program)));
    Ok((kernel.into(), busybox.map(PathBuf::from)))
}

/// A dynamically linked program names its loader in its first page.
fn is_static(program: &[u8]) -> bool {
    program.starts_with(b"\x7fELF") && !program[..program.len().min(4096)].windows(4).any(|word| word == b"/ld-")
}

fn initrd(busybox: &[u8], init: &[u8], driver: &[u8]) -> Result<Vec<u8>> {
    let folders = ["bin", "dev", "proc", "sys", "tmp"].map(|name| (name, DIRECTORY, &[][..]));
    let programs = [("bin/busybox", PROGRAM, busybox), ("init", PROGRAM, init)];
    let network = [(DRIVER, PROGRAM, driver), ("bin/lease", PROGRAM, include_bytes!("lease.sh"))];
    let entries = folders.into_iter().chain(programs).chain(network.into_iter().filter(|_| !driver.is_empty()));
    Ok(cpio::write_cpio(
        entries.map(|(name, mode, data)| (NewcBuilder::new(name).mode(mode), Cursor::new(data))),
        vec![],
    )?)
}
