//! Downloads packages from the machine's own apt sources. apt's state is private, so no root rights are needed and
//! nothing outside one folder changes.

use std::ffi::OsString;
use std::fs;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use crate::report::tell;

pub fn is_installed() -> bool {
    ["apt-get", "dpkg-deb"].iter().all(|tool| Command::new(tool).arg("--version").output().is_ok())
}

pub struct Apt {
    folder: PathBuf,
    options: Vec<OsString>,
    /// What went wrong with the lists, which matters only if a package then cannot be found.
    update_failure: Option<anyhow::Error>,
}

impl Apt {
    pub fn update(folder: &Path, architecture: &str) -> Result<Self> {
        fs::create_dir_all(folder.join("lists/partial"))?;
        fs::write(folder.join("status"), "")?;
        let settings: [(&str, OsString); 8] = [
            ("APT::Architecture", architecture.into()),
            ("APT::Architectures", architecture.into()),
            ("Acquire::Languages", "none".into()),
            // Run as root, apt would download as a user who cannot enter our folder.
            ("APT::Sandbox::User", "root".into()),
            ("Debug::NoLocking", "true".into()),
            ("Dir::State::Lists", folder.join("lists").into()),
            ("Dir::State::status", folder.join("status").into()),
            ("Dir::Cache", folder.into()),
        ];
        let options = settings.map(|(key, value)| OsString::from_iter([format!("-o{key}=").into(), value])).into();
        let mut apt = Self { folder: folder.into(), options, update_failure: None };
        tell("reading the package lists");
        apt.update_failure = apt.run("apt-get", &["update"], Stdio::null()).err();
        Ok(apt)
    }

    /// The package that holds the current kernel of the first known metapackage.
    pub fn kernel_package(&self, metapackages: &[&str]) -> Result<String> {
        let dependency = |metapackage: &&str| {
            let listing = self.run("apt-cache", &["depends", metapackage], Stdio::piped()).ok()?;
            let mut names = listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
            names.find(|name| name.starts_with("linux-image-")).map(String::from)
        };
        metapackages.iter().find_map(dependency).with_context(|| match &self.update_failure {
            Some(failure) => failure.to_string(),
            None => format!("apt's sources are out of reach, or have no {}", metapackages[0]),
        })
    }

    /// Downloads a package and returns the first file in it that is `wanted`.
    pub fn extract(&self, package: &str, wanted: impl Fn(&Path) -> bool) -> Result<Vec<u8>> {
        tell(&format!("downloading {package}"));
        let progress = if io::stderr().is_terminal() { io::stderr().into() } else { Stdio::null() };
        self.run("apt-get", &["download", package], progress)?;
        self.find(package, wanted)?.with_context(|| format!("{package} lacks the file that it should hold"))
    }

    /// The first file that is `wanted` in a package that has been downloaded.
    pub fn find(&self, package: &str, wanted: impl Fn(&Path) -> bool) -> Result<Option<Vec<u8>>> {
        let is_ours = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(&format!("{package}_"));
        let deb = fs::read_dir(&self.folder)?.flatten().find(is_ours).context("apt-get downloaded nothing")?.path();
        let mut unpacker = Command::new("dpkg-deb");
        let mut unpacker =
            unpacker.arg("--fsys-tarfile").arg(deb).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let found = unpacker.stdout.take().map(|archive| find_in_tar(archive, wanted));
        // Its pipe is closed by now, which stops it early.
        unpacker.wait()?;
        Ok(found.transpose()?.flatten())
    }

    fn run(&self, tool: &str, arguments: &[&str], output: Stdio) -> Result<String> {
        let mut command = Command::new(tool);
        command.args(&self.options).args(arguments).current_dir(&self.folder).env("LC_ALL", "C");
        let done = command.stdout(output).output().with_context(|| format!("cannot run {tool}"))?;
        if !done.status.success() {
            let errors = String::from_utf8_lossy(&done.stderr);
            bail!("{tool} {} failed: {}", arguments.join(" "), errors.lines().next_back().unwrap_or_default());
        }
        Ok(String::from_utf8_lossy(&done.stdout).into())
    }
}

fn find_in_tar(archive: impl Read, wanted: impl Fn(&Path) -> bool) -> io::Result<Option<Vec<u8>>> {
    for entry in tar::Archive::new(archive).entries()? {
        let mut entry = entry?;
        if entry.header().entry_type().is_file() && wanted(&entry.path()?) {
            let mut contents = Vec::new();
            return entry.read_to_end(&mut contents).map(|_| Some(contents));
        }
    }
    Ok(None)
}
