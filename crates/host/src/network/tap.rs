//! `-netdev tap`: a TAP interface of the host, by name or as an inherited descriptor.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Registry, Token};

use super::cable::{Cable, Framing};
use super::{End, Port};
use crate::{OpenError, OptionError, OptionList, Standby, path_of};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TapNetwork(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Inherited(RawFd),
    Named { name: Option<String>, up: Option<PathBuf>, down: Option<PathBuf> },
}

impl TapNetwork {
    pub(super) fn parse(options: &mut OptionList) -> Result<TapNetwork, OptionError> {
        for key in ["vhost", "vnet_hdr"] {
            if options.switch(key)? == Some(true) {
                return Err(OptionError(format!("{key} can only be off")));
            }
        }
        if let Some(number) = options.take("fd") {
            let descriptor = number.parse().ok().filter(|&descriptor| descriptor >= 0);
            let descriptor = descriptor.ok_or_else(|| OptionError(format!("{number:?} is not a file descriptor")))?;
            return Ok(TapNetwork(Kind::Inherited(descriptor)));
        }
        let name = options.take("ifname");
        if name.as_ref().is_some_and(|name| name.len() >= libc::IFNAMSIZ) {
            return Err(OptionError(format!("ifname has at most {} bytes", libc::IFNAMSIZ - 1)));
        }
        let [up, down] = ["script", "downscript"]
            .map(|key| options.take(key).filter(|path| !path.is_empty() && path != "no").map(path_of));
        Ok(TapNetwork(Kind::Named { name, up, down }))
    }

    pub(super) fn open(&self, registry: &Registry, tell: &dyn Fn(&str)) -> Result<TapEnd, OpenError> {
        let (name, up, down) = match &self.0 {
            Kind::Named { name, up, down } => (name, up, down),
            Kind::Inherited(descriptor) => {
                let end = duplicate(*descriptor).and_then(|file| TapEnd::new(file, registry));
                return end.map_err(|cause| OpenError::new(format!("descriptor {descriptor}"), cause));
            }
        };
        let failed = |cause| OpenError::new(format!("the TAP interface {}", name.as_deref().unwrap_or("tapN")), cause);
        let (file, chosen) = attach(name.as_deref().unwrap_or("tap%d")).map_err(failed)?;
        if name.as_ref() != Some(&chosen) {
            tell(&format!("the network is on the TAP interface {chosen}"));
        }
        let mut end = TapEnd::new(file, registry).map_err(failed)?;
        let down = down.as_ref().map(|script| prepare(script, &chosen)).transpose().map_err(failed)?;
        up.iter().try_for_each(|script| run(script, &chosen)).map_err(failed)?;
        end.down = down;
        Ok(end)
    }
}

fn duplicate(descriptor: RawFd) -> io::Result<File> {
    // SAFETY: this command touches no memory, and fails for a descriptor that is not open.
    match unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, so nothing else owns it.
        new => Ok(unsafe { File::from_raw_fd(new) }),
    }
}

/// Attaches to the interface, which is created if need be, and returns its full name too.
#[cfg(target_os = "linux")]
fn attach(name: &str) -> io::Result<(File, String)> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: the structure holds only integers and raw pointers, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte as libc::c_char);
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
    if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) } == -1 {
        return Err(io::Error::last_os_error());
    }
    let chosen: Vec<u8> = request.ifr_name.iter().map(|byte| byte.to_ne_bytes()[0]).take_while(|&b| b != 0).collect();
    Ok((file, String::from_utf8_lossy(&chosen).into()))
}

#[cfg(not(target_os = "linux"))]
fn attach(_: &str) -> io::Result<(File, String)> {
    Err(io::Error::other("only Linux has them by name: pass one with fd=N"))
}

fn prepare(script: &Path, interface: &str) -> io::Result<Standby> {
    // Standard output is the guest's.
    Standby::new(script, |command| command.arg(interface).stdin(Stdio::null()).stdout(io::stderr()))
        .map_err(|error| io::Error::other(format!("cannot run {}: {error}", script.display())))
}

fn run(script: &Path, interface: &str) -> io::Result<()> {
    match prepare(script, interface)?.run()? {
        status if status.success() => Ok(()),
        status => Err(io::Error::other(format!("{} ended with {status}", script.display()))),
    }
}

pub struct TapEnd {
    cable: Cable,
    /// The script to run at the end.
    down: Option<Standby>,
}

impl TapEnd {
    fn new(file: File, registry: &Registry) -> io::Result<TapEnd> {
        let descriptor = file.as_raw_fd();
        // SAFETY: this command touches no memory.
        if unsafe { libc::fcntl(descriptor, libc::F_SETFL, libc::O_NONBLOCK) } == -1 {
            return Err(io::Error::last_os_error());
        }
        registry.register(&mut SourceFd(&descriptor), Token(0), Interest::READABLE | Interest::WRITABLE)?;
        Ok(TapEnd { cable: Cable::new(file, Framing::Datagram), down: None })
    }
}

impl End for TapEnd {
    fn turn(&mut self, port: &Port, _: &Registry, _: &Events) -> Option<Duration> {
        self.cable.turn(port).ok().flatten()
    }
}

impl Drop for TapEnd {
    fn drop(&mut self) {
        if let Some(script) = self.down.take() {
            // The script's own complaint has reached the user, and there is nothing left to undo.
            let _ = script.run();
        }
    }
}
