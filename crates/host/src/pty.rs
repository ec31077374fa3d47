//! A pseudo-terminal that another program, such as screen or minicom, can open.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::PathBuf;
use std::ptr::{null, null_mut};

/// The master's writing end.
pub struct Pty {
    master: File,
    /// Held open so that clients may come and go without hanging the master up.
    _slave: File,
}

impl Pty {
    /// Also returns the master's reading end, and the name for clients.
    pub fn open() -> io::Result<(Self, File, PathBuf)> {
        let (mut master, mut slave) = (0, 0);
        // SAFETY: on success openpty gives two new descriptors, which nothing else owns. The termios is filled by
        // tcgetattr before it is used.
        let (master, slave) = unsafe {
            if libc::openpty(&mut master, &mut slave, null_mut(), null(), null()) != 0 {
                return Err(io::Error::last_os_error());
            }
            let mut mode = std::mem::zeroed();
            if libc::tcgetattr(slave, &mut mode) == 0 {
                libc::cfmakeraw(&mut mode);
                libc::tcsetattr(slave, libc::TCSANOW, &mode);
            }
            (File::from_raw_fd(master), File::from_raw_fd(slave))
        };
        let name = fs::read_link(format!("/proc/self/fd/{}", slave.as_raw_fd()))?;
        let reader = master.try_clone()?;
        Ok((Self { master, _slave: slave }, reader, name))
    }
}

impl Write for Pty {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.master.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
