//! A program that is chosen now and runs later, when this process can no longer start one.

use std::io::{self, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

const CUE: i32 = 9;
/// Signals for the whole job leave the waiting shell alone. It ends when the pipe does.
const SCRIPT: &str = r#"trap '' INT HUP TERM; read -r _ <&9 || exit 0; trap - INT HUP TERM; exec "$@" 9<&-"#;

/// Dropped without [`Standby::run`], the program never runs.
pub struct Standby {
    shell: Child,
    cue: Option<PipeWriter>,
}

impl Standby {
    /// `set_up` adds the arguments, and may redirect the streams.
    pub fn new(program: &Path, set_up: impl FnOnce(&mut Command) -> &mut Command) -> io::Result<Self> {
        if !can_run(program) {
            return Err(io::Error::new(io::ErrorKind::NotFound, "there is no such program"));
        }
        let ((reader, cue), mut shell) = (io::pipe()?, Command::new("/bin/sh"));
        set_up(shell.args(["-c", SCRIPT, "retake"]).arg(program));
        let inherit = move || {
            // SAFETY: neither call takes a pointer. The second is for a reader that had that number already.
            let failed = unsafe { libc::dup2(reader.as_raw_fd(), CUE) < 0 || libc::fcntl(CUE, libc::F_SETFD, 0) < 0 };
            if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
        };
        // SAFETY: those two calls may be made between fork and exec.
        Ok(Self { shell: unsafe { shell.pre_exec(inherit) }.spawn()?, cue: Some(cue) })
    }

    /// Lets the program run, and waits for its end.
    pub fn run(mut self) -> io::Result<ExitStatus> {
        self.cue.take().map_or(Ok(()), |mut cue| cue.write_all(b"\n"))?;
        self.shell.wait()
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        self.cue = None;
        let _ = self.shell.wait();
    }
}

fn can_run(program: &Path) -> bool {
    let is_program = |path: &Path| path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
    if program.as_os_str().as_encoded_bytes().contains(&b'/') {
        return is_program(program);
    }
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|folder| is_program(&folder.join(program)))
}
