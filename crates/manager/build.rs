//! Lists the ready-built pages in `web/dist`, so that they become part of the program.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn list(folder: &Path, prefix: &str, entries: &mut Vec<String>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (name, path) = (format!("{prefix}{}", entry.file_name().display()), entry.path());
        if path.is_dir() {
            list(&path, &format!("{name}/"), entries)?;
        } else {
            entries.push(format!("({name:?}, include_bytes!({path:?})),"));
        }
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let variable = |name| PathBuf::from(env::var_os(name).expect("cargo sets it"));
    println!("cargo::rerun-if-changed=../../web/dist");
    let mut entries = Vec::new();
    list(&variable("CARGO_MANIFEST_DIR").join("../../web/dist"), "", &mut entries)?;
    entries.sort();
    fs::write(variable("OUT_DIR").join("pages.rs"), format!("&[{}]", entries.concat()))
}
