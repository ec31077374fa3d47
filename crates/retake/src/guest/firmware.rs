//! The distribution's SeaBIOS and VGA BIOS: as installed, or else fetched once into the user's cache.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use retake_machine::BootImages;

use super::{apt, cached};
use crate::images;

const BIOS: &str = "bios-256k.bin";
const VGA_BIOS: &str = "vgabios-stdvga.bin";
/// Where Debian, Fedora and Arch put them.
const INSTALLED: [&str; 3] = ["/usr/share/seabios", "/usr/share/seavgabios", "/usr/share/qemu"];

/// Supplies the VGA BIOS, and the main one unless `bios` names another.
pub fn complete(images: &mut BootImages, bios: Option<&Path>) -> Result<()> {
    images.firmware = images::read("firmware", Some(&bios.map_or_else(|| find(BIOS), |path| Ok(path.into()))?))?;
    images.vga_firmware = images::read("firmware", Some(&find(VGA_BIOS)?))?;
    Ok(())
}

fn find(name: &str) -> Result<PathBuf> {
    if let Some(path) = INSTALLED.iter().map(|folder| Path::new(folder).join(name)).find(|path| path.is_file()) {
        return Ok(path);
    }
    let fetch = |apt: &apt::Apt| {
        let bios = apt.extract("seabios", |path| path.ends_with(BIOS))?;
        Ok([bios, apt.find("seabios", |path| path.ends_with(VGA_BIOS))?.context("seabios has no VGA BIOS")?])
    };
    let folder = cached("seabios", "amd64", "SeaBIOS", [BIOS, VGA_BIOS], fetch).context("cannot fetch the firmware")?;
    Ok(folder.context("there is no apt to fetch the firmware with: install your distribution's SeaBIOS")?.join(name))
}
