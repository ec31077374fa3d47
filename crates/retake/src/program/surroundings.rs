//! The host's files that the environment leads the C library to: its locales, its time zone and its kind of terminal.
//! Without them a program would count characters, sort and tell the time otherwise than it does here.

use std::path::{Path, PathBuf};
use std::{env, fs};

const LOCALES: &str = "/usr/lib/locale";
const ZONES: &str = "/usr/share/zoneinfo";
const TERMINALS: [&str; 3] = ["/etc/terminfo", "/lib/terminfo", "/usr/share/terminfo"];
/// An archive of all the world's locales would slow every run.
const MAX_ARCHIVE_BYTES: u64 = 16 << 20;

/// Those that exist, as files or folders.
pub fn paths(has_terminal: bool) -> Vec<PathBuf> {
    let mut paths = locales();
    paths.push(match env::var("TZ") {
        Ok(zone) => Path::new(ZONES).join(zone.trim_start_matches(':')),
        Err(_) => "/etc/localtime".into(),
    });
    if let Some(name) = env::var("TERM").ok().filter(|name| has_terminal && !name.contains('/')) {
        let initial = name.get(..1).unwrap_or_default();
        paths.extend(TERMINALS.map(|folder| Path::new(folder).join(initial).join(&name)));
    }
    paths.retain(|path| path.is_file() || path.parent() == Some(LOCALES.as_ref()) && path.is_dir());
    paths
}

fn locales() -> Vec<PathBuf> {
    let chooses = |name: &str| name == "LANG" || name.starts_with("LC_");
    let names = env::vars_os().filter(|(name, _)| name.to_str().is_some_and(chooses));
    let names = names.filter_map(|(_, value)| value.into_string().ok());
    let is_loaded = |name: &String| !["", "C", "POSIX"].contains(&&**name) && !name.contains('/');
    let place = |name: String| {
        // The name of the character set is looked for as it is, and in lower case without its punctuation.
        let plain = name.split_once('.').map(|(head, set)| format!("{head}.{}", set.replace('-', "").to_lowercase()));
        let mut folders = [name].into_iter().chain(plain).map(|name| Path::new(LOCALES).join(name));
        let archive = Path::new(LOCALES).join("locale-archive");
        let is_small = fs::metadata(&archive).is_ok_and(|file| file.len() <= MAX_ARCHIVE_BYTES);
        folders.find(|folder| folder.is_dir()).or(is_small.then_some(archive))
    };
    names.filter(|name| is_loaded(name) && !name.starts_with('.')).filter_map(place).collect()
}
