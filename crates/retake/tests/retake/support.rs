//! Runs the program in a folder of its own.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::parrot;

pub const RETAKE: &str = env!("CARGO_BIN_EXE_retake");
pub const RECORD_PARROT: &str = "record -o run.rr --kernel parrot -m 64 --no-reboot";
/// Makes the parrot stop.
pub const CTRL_D: &str = "\x04";
/// Only a test that is going to fail waits this long.
const PATIENCE: Duration = Duration::from_secs(240);

pub fn wait_until(what: impl Fn() -> String, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {}", what());
        thread::sleep(Duration::from_millis(5));
    }
}

pub struct Folder(TempDir);

impl Folder {
    /// A folder that holds the kernel `parrot`.
    pub fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("parrot", parrot::kernel());
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.0.path()).env("XDG_DATA_HOME", self.path("data"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(RETAKE);
        command.args(line.split_whitespace());
        command
    }

    pub fn start(&self, line: &str) -> Running {
        Running::start(&mut self.command(line))
    }

    pub fn run(&self, line: &str) -> Finished {
        self.start(line).finish()
    }

    /// Records the parrot as `run.rr`, and returns its console.
    pub fn record_parrot(&self) -> String {
        let mut recorder = self.start(RECORD_PARROT);
        recorder.send("hello?");
        recorder.expect("\n");
        recorder.send(CTRL_D);
        recorder.finish().success()
    }

    pub fn info(&self, file: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("info --json {file}")).success()).unwrap()
    }
}

/// Collects what is written to it, or what a thread reads for it.
#[derive(Clone, Default)]
pub struct Collector(Arc<Mutex<Vec<u8>>>);

impl Collector {
    pub fn text(&self) -> String {
        self.0.lock().unwrap().iter().copied().map(char::from).collect()
    }

    fn read_from(&self, source: Option<impl Read + Send + 'static>) -> Option<JoinHandle<()>> {
        let mut sink = self.clone();
        source.map(|mut source| thread::spawn(move || drop(std::io::copy(&mut source, &mut sink))))
    }
}

impl Write for Collector {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A process, which is killed if its test ends first.
pub struct Running {
    child: Child,
    keyboard: Option<Box<dyn Write>>,
    output: Collector,
    errors: Collector,
    readers: Vec<JoinHandle<()>>,
    seen: usize,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        // Tests that run under nohup or in the background would pass these on as ignored.
        // SAFETY: `signal` may be called between fork and exec.
        unsafe {
            command.pre_exec(|| {
                libc::signal(libc::SIGHUP, libc::SIG_DFL);
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(())
            })
        };
        let (mut child, output, errors) = (command.spawn().unwrap(), Collector::default(), Collector::default());
        let readers = [output.read_from(child.stdout.take()), errors.read_from(child.stderr.take())];
        let keyboard = child.stdin.take().map(|pipe| Box::new(pipe) as _);
        Self { child, keyboard, output, errors, readers: readers.into_iter().flatten().collect(), seen: 0 }
    }

    pub fn type_at(&mut self, terminal: File) {
        self.keyboard = Some(Box::new(terminal));
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.keyboard.as_mut().unwrap().write_all(bytes.as_ref()).unwrap();
    }

    /// Waits for `text`, and returns what came between the last expected text and it.
    pub fn expect(&mut self, text: &str) -> String {
        let mut before = None;
        let story = || format!("{text:?} in {:?}, with errors {:?}", self.output.text(), self.errors.text());
        wait_until(story, || {
            let ended = self.readers[0].is_finished();
            before = self.output.text()[self.seen..].split_once(text).map(|(before, _)| before.to_owned());
            assert!(before.is_some() || !ended, "it ended without {}", story());
            before.is_some()
        });
        let before = before.unwrap();
        self.seen += before.len() + text.len();
        before
    }

    /// Waits for a message that holds `text`, and returns the rest of its line.
    pub fn told(&self, text: &str) -> String {
        let rest = || Some(self.errors.text().split_once(text)?.1.split_once('\n')?.0.to_owned());
        wait_until(|| format!("{text:?} in {:?}", self.errors.text()), || rest().is_some());
        rest().unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has written so far.
    pub fn output(&self) -> String {
        self.output.text()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: kill has no preconditions, and the child has not been reaped.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    pub fn finish(mut self) -> Finished {
        // The end of a pipe stops no machine, but closing a terminal would hang it up.
        wait_until(|| format!("an exit after {:?}", self.errors.text()), || self.child.try_wait().unwrap().is_some());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        let status = self.child.wait().unwrap();
        let status = status.code().or(status.signal().map(|signal| -signal)).unwrap();
        Finished { status, output: self.output.text(), errors: self.errors.text() }
    }

    pub fn close_input(&mut self) {
        self.keyboard = None;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[derive(Debug)]
pub struct Finished {
    /// The exit status, or minus the signal.
    pub status: i32,
    pub output: String,
    pub errors: String,
}

impl Finished {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, 0, "{}", self.errors);
        self.output
    }

    /// Checks for one line that names the cause.
    #[track_caller]
    pub fn fails(self, status: i32, cause: &str) {
        let clear = self.errors.lines().count() == 1 && self.errors.contains(cause);
        assert!(self.status == status && clear, "expected {status} and {cause:?}: {} {:?}", self.status, self.errors);
    }
}
