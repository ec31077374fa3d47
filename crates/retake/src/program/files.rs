//! Gathers what a program needs from this host. Everything keeps its path in the guest.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::env;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use retake_machine::Architecture;

use super::elf::Elf;

/// The guest keeps them in its memory.
pub const MAX_BYTES: u64 = 1 << 30;
/// Linux's limits for `#!`.
const MAX_SCRIPT_DEPTH: usize = 4;
const SCRIPT_LINE_BYTES: usize = 256;
const LOADER_CACHE: &str = "/etc/ld.so.cache";
const USUAL_LIBRARY_FOLDERS: [&str; 4] = ["/lib64", "/usr/lib64", "/lib", "/usr/lib"];
const ARCHITECTURES: [&str; 3] = ["x86-64", "i386", "AArch64"];
/// glibc loads it by itself, for `pthread_exit`, `pthread_cancel` and `backtrace`.
const UNWINDER: &str = "libgcc_s.so.1";
const ANYONE_EXECUTES: u32 = 0o111;

pub struct File {
    pub mode: u32,
    /// In seconds since 1970. Python and make go by it.
    modified: u64,
    pub contents: Arc<Vec<u8>>,
}

#[derive(Default)]
pub struct Files {
    /// By their real paths.
    pub regular: BTreeMap<PathBuf, File>,
    /// The other paths that they are asked for by.
    pub links: BTreeMap<PathBuf, PathBuf>,
    pub folders: BTreeSet<PathBuf>,
    pub bytes: u64,
    /// The folders that are there with all that is in them.
    whole_folders: BTreeSet<PathBuf>,
}

/// As a shell would.
pub fn find_program(name: &OsStr) -> Result<PathBuf> {
    let is_program = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & ANYONE_EXECUTES != 0)
    };
    if name.as_bytes().contains(&b'/') {
        fs::metadata(name)?;
        return Some(name.into()).filter(is_program).context("it is not an executable file");
    }
    let folders = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    let mut places = env::split_paths(&folders).map(|folder| Path::new(".").join(folder).join(name));
    places.find(is_program).context("there is no such program on the PATH")
}

impl Files {
    /// Adds a program with its interpreters and libraries, and returns the real path of the ELF file that runs.
    pub fn add_program(&mut self, path: &Path) -> Result<PathBuf> {
        self.add_runnable(path, 0)
    }

    /// That of the guest for an ELF file that has been added.
    pub fn architecture(&self, real: &Path) -> Result<Architecture> {
        let is_arm = Elf::parse(&self.regular[real].contents)?.machine == object::elf::EM_AARCH64;
        Ok(if is_arm { Architecture::Aarch64 } else { Architecture::X86_64 })
    }

    fn add_runnable(&mut self, path: &Path, depth: usize) -> Result<PathBuf> {
        let (real, mut contents) = self.add_file(path)?;
        if let Some((mended, file)) = retake_introspect::auto::mended_script(&contents).zip(self.regular.get_mut(&real))
        {
            contents = Arc::new(mended);
            file.contents = contents.clone();
        }
        if let Some(line) = contents.strip_prefix(b"#!") {
            ensure!(depth < MAX_SCRIPT_DEPTH, "its interpreters are scripts too deep for Linux");
            let line =
                line[..line.len().min(SCRIPT_LINE_BYTES)].split(|&byte| byte == b'\n').next().unwrap_or_default();
            let mut words =
                line.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty()).map(OsStr::from_bytes);
            let interpreter = Path::new(words.next().context("its #! line names no interpreter")?);
            let mut add = |name: &OsStr, path: Result<PathBuf>| {
                path.and_then(|path| self.add_runnable(&path, depth + 1))
                    .with_context(|| format!("its interpreter {name:?}"))
            };
            let runs = add(interpreter.as_os_str(), Ok(interpreter.into()))?;
            let is_name = |word: &&OsStr| !word.as_bytes().starts_with(b"-") && !word.as_bytes().contains(&b'=');
            if let Some(name) = words.find(is_name).filter(|_| interpreter.ends_with("env")) {
                add(name, find_program(name))?;
            }
            return Ok(runs);
        }
        ensure!(Elf::is_one(&contents), "it is neither an ELF program nor a script that starts with #!");
        let program = Elf::parse(&contents)?;
        let architecture = program.architecture();
        ensure!(
            ARCHITECTURES.contains(&architecture.as_str()),
            "it is for {architecture}, and the guest runs programs for {}",
            ARCHITECTURES.join(", ")
        );
        ensure!(program.is_runnable, "it is an ELF file, but no program");
        self.add_libraries(&real, program)?;
        Ok(real)
    }

    /// Adds a file, or a folder with all that is in it. A program or a library among them brings what it needs.
    pub fn add_tree(&mut self, path: &Path) -> Result<()> {
        if !path.metadata()?.is_dir() {
            let (real, contents) = self.add_file(path)?;
            // Whether it is ever run is not known, so what it lacks is no error.
            let _ = match Elf::parse(&contents) {
                Ok(elf) => self.add_libraries(&real, elf),
                Err(_) => self.add_program(path).map(drop),
            };
            return Ok(());
        }
        let real = self.locate(path)?;
        self.folders.insert(real.clone());
        if !self.whole_folders.insert(real.clone()) {
            return Ok(());
        }
        for entry in fs::read_dir(&real)? {
            let (path, kind) = entry.and_then(|entry| Ok((entry.path(), entry.file_type()?)))?;
            if kind.is_symlink() && !path.is_file() {
                self.links.insert(path.clone(), path.read_link()?);
            } else if path.is_file() || kind.is_dir() {
                self.add_tree(&path).with_context(|| path.display().to_string())?;
            }
        }
        Ok(())
    }

    /// The real path, which `path` is made to lead to.
    fn locate(&mut self, path: &Path) -> Result<PathBuf> {
        let (real, mut asked) = (path.canonicalize()?, PathBuf::new());
        for component in std::path::absolute(path)?.components() {
            if component == Component::ParentDir {
                self.folders.insert(asked.clone());
                asked.pop();
            } else {
                asked.push(component);
            }
        }
        if asked != real {
            self.links.insert(asked, real.clone());
        }
        Ok(real)
    }

    fn add_file(&mut self, path: &Path) -> Result<(PathBuf, Arc<Vec<u8>>)> {
        let real = self.locate(path)?;
        if !self.regular.contains_key(&real) {
            let metadata = real.metadata()?;
            ensure!(metadata.is_file(), "it is not a regular file");
            ensure!(self.bytes + metadata.len() <= MAX_BYTES, "the guest's files can have 1 GiB together");
            let file = File {
                mode: metadata.mode(),
                modified: metadata.mtime().max(0) as u64,
                contents: Arc::new(fs::read(&real)?),
            };
            self.bytes += file.contents.len() as u64;
            self.regular.insert(real.clone(), file);
        }
        let contents = self.regular[&real].contents.clone();
        Ok((real, contents))
    }

    /// Looks for them in the order of glibc's loader.
    fn add_libraries(&mut self, path: &Path, mut program: Elf) -> Result<()> {
        let kind = (program.machine, program.is_64_bit);
        let suitable = |path: &Path| {
            let elf = Elf::parse(&fs::read(Some(path).filter(|path| path.is_file())?).ok()?).ok()?;
            ((elf.machine, elf.is_64_bit) == kind).then_some(elf)
        };
        let mut loaded = BTreeSet::new();
        if let Some(loader) = &program.loader {
            let elf = suitable(loader)
                .with_context(|| format!("it needs the loader {}, which is missing", loader.display()))?;
            loaded.extend(elf.soname);
            self.add_file(loader)?;
            let preloads = env::var_os("LD_PRELOAD").unwrap_or_default();
            program.needed.extend(split(preloads.as_bytes(), b": ").filter(|path| suitable(path).is_some()));
        }
        if program.needed.is_empty() {
            return Ok(());
        }
        let cache = self.add_file(Path::new(LOADER_CACHE)).map(|(_, contents)| contents).unwrap_or_default();
        let is_plain = |path: &PathBuf| path.is_absolute() && !path.iter().any(|part| part == "glibc-hwcaps");
        let cached: Vec<_> = split(&cache, b"\0").filter(is_plain).collect();
        let chosen = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let mut queue = VecDeque::from([(path.to_owned(), program, Vec::new())]);
        while let Some((user, elf, inherited)) = queue.pop_front() {
            let folders = |list: &Option<Vec<u8>>| folders_of(list.as_deref().unwrap_or_default(), &user);
            let rpath = [folders(&elf.rpath), inherited].concat();
            let first = if elf.runpath.is_some() { Vec::new() } else { rpath.clone() };
            let named = [first, folders_of(chosen.as_bytes(), path), folders(&elf.runpath)].concat();
            let optional = elf.soname.as_ref().is_some_and(|name| name == "libc.so.6").then(|| PathBuf::from(UNWINDER));
            for name in elf.needed.iter().chain(&optional).filter(|&name| loaded.insert(name.clone())) {
                let listed = cached.iter().filter(|path| path.ends_with(name)).cloned();
                let usual = USUAL_LIBRARY_FOLDERS.iter().map(|folder| Path::new(folder).join(name));
                let mut places = name
                    .parent()
                    .is_some_and(|folder| folder != "")
                    .then(|| name.clone())
                    .into_iter()
                    .chain(named.iter().map(|folder| folder.join(name)))
                    .chain(listed)
                    .chain(usual);
                let Some((library, place)) = places.find_map(|place| Some((suitable(&place)?, place))) else {
                    if Some(name) == optional.as_ref() {
                        continue;
                    }
                    let who = if user == path { "it".into() } else { user.display().to_string() };
                    bail!("{who} needs the library {}, which cannot be found", name.display());
                };
                self.add_file(&place)?;
                queue.push_back((place, library, rpath.clone()));
            }
        }
        Ok(())
    }

    /// Files come before the links that lead to them, and no link is made where a folder has to be.
    pub fn pack(&self, archive: &mut tar::Builder<Vec<u8>>) -> Result<()> {
        for folder in self.folders.iter().filter(|folder| folder.parent().is_some()) {
            archive.append_data(
                &mut header(tar::EntryType::Directory, 0o755, 0),
                folder.strip_prefix("/")?,
                &[][..],
            )?;
        }
        for (path, File { mode, modified, contents }) in &self.regular {
            let mut header = header(tar::EntryType::Regular, *mode, contents.len());
            header.set_mtime(*modified);
            archive.append_data(&mut header, path.strip_prefix("/")?, &contents[..])?;
        }
        let is_needed = |link: &Path| !link.ancestors().skip(1).any(|folder| self.links.contains_key(folder));
        for (link, target) in self.links.iter().filter(|(link, _)| is_needed(link)) {
            archive.append_link(&mut header(tar::EntryType::Symlink, 0o777, 0), link.strip_prefix("/")?, target)?;
        }
        Ok(())
    }
}

pub fn header(kind: tar::EntryType, mode: u32, bytes: usize) -> tar::Header {
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode & 0o777);
    header.set_size(bytes as u64);
    header.set_uid(0);
    header.set_gid(0);
    header
}

fn split<'a>(list: &'a [u8], separators: &'a [u8]) -> impl Iterator<Item = PathBuf> + 'a {
    list.split(|byte| separators.contains(byte))
        .filter(|part| !part.is_empty())
        .map(|part| OsStr::from_bytes(part).into())
}

/// A search path, in which `$ORIGIN` is the folder of `user`.
fn folders_of(list: &[u8], user: &Path) -> Vec<PathBuf> {
    let origin = user.parent().unwrap_or(user);
    let expand = |folder: PathBuf| {
        let within = ["$ORIGIN", "${ORIGIN}"].iter().find_map(|token| folder.strip_prefix(token).ok());
        within.map_or(folder.clone(), |rest| origin.join(rest))
    };
    split(list, b":").map(expand).collect()
}
