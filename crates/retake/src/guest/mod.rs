//! The default guest: the distribution's stock kernel and static busybox, fetched once into the user's cache.

mod apt;

use std::fs::{self, File};
use std::io::Cursor;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use cpio::NewcBuilder;
use retake_machine::BootImages;

use crate::report::tell;
use crate::{images, places};

/// On the kernel's command line, makes the guest tell the demo's story instead of starting a shell.
pub const STORY: &str = "retake=story";

const KERNEL: &str = "vmlinuz";
const BUSYBOX: &str = "busybox";
const SCRATCH: &str = "fetching";
const DIRECTORY: u32 = 0o040_755;
const PROGRAM: u32 = 0o100_755;

/// Supplies the kernel, and the initrd unless `images` has one.
pub fn complete(images: &mut BootImages) -> Result<()> {
    let (kernel, busybox) = files()?;
    images.kernel = images::read("kernel", Some(&kernel))?;
    if images.initrd.is_empty() {
        let Some(busybox) = busybox else {
            bail!("there is no apt to fetch a static busybox with, nor is one installed: pass --initrd FILE");
        };
        images.initrd = initrd(&images::read("program", Some(&busybox))?)?;
    }
    images.command_line = format!("quiet panic=-1 {}", images.command_line).trim_end().into();
    Ok(())
}

fn files() -> Result<(PathBuf, Option<PathBuf>)> {
    let cache = places::cache()?;
    let folder = cache.join("guest-amd64");
    // Of two first runs, one fetches and the other waits.
    let lock = File::open(&cache).and_then(|lock| lock.lock().map(|()| lock));
    let _lock = lock.with_context(|| format!("cannot lock {}", cache.display()))?;
    if ![KERNEL, BUSYBOX].iter().all(|name| folder.join(name).exists()) {
        if !apt::is_installed() {
            return of_host();
        }
        tell(&format!("fetching a kernel and busybox through apt, once, into {}", folder.display()));
        fetch(&cache, &folder)
            .context("cannot fetch the default guest (--kernel FILE and --initrd FILE name another)")?;
    }
    Ok((folder.join(KERNEL), Some(folder.join(BUSYBOX))))
}

fn fetch(cache: &Path, folder: &Path) -> Result<()> {
    // It has a fixed name, so that what an interrupted fetch left is cleared by the next.
    let _ = fs::remove_dir_all(cache.join(SCRATCH));
    let scratch = tempfile::Builder::new().prefix(SCRATCH).rand_bytes(0).tempdir_in(cache)?;
    let apt = apt::Apt::update(scratch.path(), "amd64")?;
    let is_kernel = |path: &Path| path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"vmlinuz"));
    let kernel = apt.extract(&apt.kernel_package(&["linux-image-amd64", "linux-image-generic"])?, is_kernel)?;
    let busybox = apt.extract("busybox-static", |path| path.ends_with("bin/busybox"))?;
    fs::create_dir_all(folder)?;
    for (name, contents) in [(KERNEL, kernel), (BUSYBOX, busybox)] {
        fs::write(scratch.path().join(name), contents)?;
        fs::rename(scratch.path().join(name), folder.join(name))?;
    }
    Ok(())
}

/// The host's own kernel and busybox, where there is no apt.
fn of_host() -> Result<(PathBuf, Option<PathBuf>)> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = release.trim();
    let kernels = [format!("/boot/vmlinuz-{release}"), format!("/lib/modules/{release}/vmlinuz")];
    let Some(kernel) = kernels.into_iter().find(|path| cfg!(target_arch = "x86_64") && File::open(path).is_ok()) else {
        bail!(
            "there is no apt to fetch a guest with, and the host's kernel is not readable: \
             run `retake record --kernel BZIMAGE --initrd INITRAMFS` with an x86-64 Linux of your own"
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

fn initrd(busybox: &[u8]) -> Result<Vec<u8>> {
    let folders = ["bin", "dev", "proc", "sys", "tmp"].map(|name| (name, DIRECTORY, &[][..]));
    let programs = [("bin/busybox", PROGRAM, busybox), ("init", PROGRAM, include_bytes!("init.sh"))];
    let entries = folders.into_iter().chain(programs);
    Ok(cpio::write_cpio(
        entries.map(|(name, mode, data)| (NewcBuilder::new(name).mode(mode), Cursor::new(data))),
        vec![],
    )?)
}
