//! The disc that brings a user's files to the guest, with scripts that start one of them.

use std::collections::BTreeSet;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use retake_timeline::{Error, Session};
use tempfile::TempPath;

use super::iso::{self, Member};

const SCRIPTS: [&str; 3] = ["autorun.sh", "autorun.bat", "autorun.inf"];
const INFORMATION: &str = "[autorun]\r\nopen=autorun.bat\r\n";
/// Linux cuts longer Rock Ridge names short.
const MAX_NAME_BYTES: usize = 253;
const MAX_FILES: usize = 10_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Autorun {
    /// One of the files, a program in the guest, or else a command. Without it the files are only copied.
    pub binary: Option<String>,
    /// Command-line text, which the guest's shell takes apart.
    pub arguments: Vec<String>,
    /// Each with its name on the disc.
    pub files: Vec<(String, PathBuf)>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiscError {
    #[error("a file on the disc cannot be called {0:?}: {1}")]
    Name(String, &'static str),
    #[error("{0}")]
    Refused(&'static str),
    #[error("cannot put {} on the disc: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error("cannot write the disc: {0}")]
    Write(#[from] io::Error),
}

/// An image in a temporary file.
#[derive(Debug)]
pub struct Disc(TempPath);

impl Autorun {
    /// Writes the image into the folder of `neighbour`.
    pub fn burn(&self, neighbour: &Path) -> Result<Disc, DiscError> {
        self.check()?;
        let scripts = [self.shell_script(), self.batch_file(), INFORMATION.into()];
        let script = |(name, text): (_, &'_ String)| Member {
            name,
            bytes: text.len() as u32,
            contents: Box::new(io::Cursor::new(text.clone())),
        };
        let mut members: Vec<_> = SCRIPTS.into_iter().zip(&scripts).map(script).collect();
        for (name, path) in &self.files {
            let bytes = size(path).map_err(|cause| DiscError::File { path: path.clone(), cause })?;
            members.push(match super::script::read_mended(name, path) {
                Some(text) => Member { name, bytes: text.len() as u32, contents: Box::new(io::Cursor::new(text)) },
                None => Member { name, bytes, contents: Box::new(Later(path, None)) },
            });
        }
        let neighbour = std::path::absolute(neighbour)?;
        let image =
            tempfile::Builder::new().prefix(".retake-").tempfile_in(neighbour.parent().unwrap_or(&neighbour))?;
        let mut out = BufWriter::new(image.as_file());
        iso::write(members, &mut out).and_then(|()| out.flush())?;
        drop(out);
        Ok(Disc(image.into_temp_path()))
    }

    fn check(&self) -> Result<(), DiscError> {
        if self.files.len() > MAX_FILES {
            return Err(DiscError::Refused("a disc holds 10,000 files at most"));
        }
        if self.binary.iter().chain(&self.arguments).any(|text| text.contains('\0')) {
            return Err(DiscError::Refused("the command to run holds a NUL"));
        }
        if self.binary.as_ref().map_or(!self.arguments.is_empty(), String::is_empty) {
            return Err(DiscError::Refused("there is no program to run"));
        }
        let mut taken: BTreeSet<_> = SCRIPTS.map(String::from).into();
        for (name, _) in &self.files {
            let reason = match name.as_str() {
                "" | "." | ".." => "that names no file",
                _ if name.contains(['/', '\0']) => "it holds a slash or a NUL",
                _ if name.len() > MAX_NAME_BYTES => "that is more than 253 bytes",
                _ if !taken.insert(name.to_lowercase()) => "another is, in this case or another",
                _ => continue,
            };
            return Err(DiscError::Name(name.clone(), reason));
        }
        Ok(())
    }

    fn is_file(&self, binary: &str) -> bool {
        self.files.iter().any(|(name, _)| name == binary)
    }

    fn with_arguments(&self, program: &str) -> String {
        self.arguments.iter().fold(program.into(), |line, argument| line + " " + argument)
    }

    fn shell_script(&self) -> String {
        let run = |program: &str| format!("eval {}", shell_word(&self.with_arguments(program)));
        let start = match self.binary.as_deref() {
            None => String::new(),
            Some(name) if self.is_file(name) => run(&shell_word(&format!("/tmp/reven/{name}"))),
            Some(command) if command.contains(char::is_whitespace) => {
                let word = shell_word(command);
                format!("if command -v {word} >/dev/null; then {}; else {}; fi", run(&word), run(command))
            }
            Some(program) => run(&shell_word(program)),
        };
        let mark = format!("{:016x}", RandomState::new().hash_one(()));
        include_str!("autorun.sh").replace("@MARK@", &mark).replace("@START@", &format!("    {start}"))
    }

    fn batch_file(&self) -> String {
        let quoted = |name: &str| self.with_arguments(&format!("\"{}\"", name.replace('%', "%%")));
        let start = match self.binary.as_deref() {
            None => String::new(),
            Some(name) if self.is_file(name) && !iso::suits_windows(name) => {
                "echo autorun.bat: Windows has no room for the name of the program 1>&2".into()
            }
            Some(name) if self.is_file(name) || is_windows_path(name) => quoted(name),
            Some(command) => self.with_arguments(command),
        };
        let copy = r#"xcopy "%~dp0*" C:\reven\ /e /h /i /q /r /y >nul"#;
        ["@echo off", "chcp 65001 >nul", copy, r"cd /d C:\reven", &start, ""].join("\r\n")
    }
}

/// Whether a text names a program, and is no command with arguments of its own.
fn is_windows_path(text: &str) -> bool {
    let is_program = [".exe", ".com", ".bat", ".cmd"].iter().any(|end| text.to_lowercase().ends_with(end));
    !text.contains(['"', '\r', '\n']) && (!text.contains(' ') || is_program && text.get(1..2) == Some(":"))
}

fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn size(path: &Path) -> io::Result<u32> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::open(path)?.metadata()?.len().try_into().map_err(|_| io::Error::other("it has 4 GiB or more"))
}

/// A file that is open only while it is read, since there can be many.
struct Later<'a>(&'a Path, Option<File>);

impl io::Read for Later<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let file = self.1.take().map_or_else(|| File::open(self.0), Ok)?;
        self.1.insert(file).read(buffer)
    }
}

impl Disc {
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The name of the drive that a disc would go into.
    pub fn drive(session: &Session) -> Option<String> {
        let drives = &session.machine().description().drives;
        drives.iter().find(|drive| drive.attachment.is_cd()).map(|drive| drive.name.clone())
    }

    /// The drive keeps the image open, so its name can go.
    pub fn insert(self, session: &mut Session) -> Result<(), Error> {
        let (drive, image) = (Self::drive(session).unwrap_or_default(), session.disk_spec(self.0.to_path_buf()));
        session.change_medium(&drive, Some(image), true)
    }
}
