//! Connects the program's standard streams to ours, through the guest's serial ports.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;

use retake_host::{CharDevice, Console, ConsoleMode, Inbox};
use retake_timeline::Session;

use super::guest::{ERROR_PORT, INPUT_PORT, OUTPUT_PORT};

/// A terminal's characters for "take the next one as it is" and "pass the line on".
const LITERAL_NEXT: u8 = 0x16;
const END_OF_LINE: u8 = 0x04;
/// Linux cuts longer lines short, and drops what comes when too much is unread.
const LINE_BYTES: usize = 2048;
const UNREAD_BYTES: usize = 32 << 10;
/// All of it goes into the recording, however little is read.
const MAX_INPUT_FILE_BYTES: u64 = 256 << 20;

/// A sink made of a function.
pub struct Tap<F>(pub F);

impl<F: FnMut(&[u8]) -> io::Result<usize>> Write for Tap<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn duplicate(descriptor: BorrowedFd) -> io::Result<File> {
    Ok(descriptor.try_clone_to_owned()?.into())
}

/// The rest of standard input, if that is a regular file of at most `limit` bytes. The guest gets it as a file, which
/// is much faster than a serial port, and lets the program seek.
pub fn input_file(limit: u64) -> io::Result<Option<Vec<u8>>> {
    let mut file = duplicate(io::stdin().as_fd())?;
    // The files of /proc and /sys take no space, and their sizes mean nothing.
    let Some(size) = file.metadata().ok().filter(|file| file.is_file() && file.blocks() > 0).map(|file| file.len())
    else {
        return Ok(None);
    };
    let start = file.stream_position()?;
    let rest = Some(size.saturating_sub(start)).filter(|&rest| rest <= limit.min(MAX_INPUT_FILE_BYTES));
    let Some(mut contents) = rest.map(|rest| vec![0; rest as usize]) else { return Ok(None) };
    file.read_exact_at(&mut contents, start).map(|()| Some(contents))
}

/// The program has a terminal where we have one, and pipes elsewhere.
#[derive(Clone, Copy)]
pub struct Wiring {
    /// Input and output are a terminal, whose keys the guest's own terminal then handles.
    pub is_interactive: bool,
    /// Output and errors go to the same place, where they must stay in order.
    is_merged: bool,
    has_input_file: bool,
}

impl Wiring {
    pub fn of_host(has_input_file: bool) -> Self {
        let identity =
            |stream| duplicate(stream).and_then(|file| file.metadata()).ok().map(|file| (file.dev(), file.ino()));
        let is_shared = identity(io::stdout().as_fd()) == identity(io::stderr().as_fd());
        Self {
            is_interactive: io::stdin().is_terminal() && io::stdout().is_terminal(),
            is_merged: is_shared,
            has_input_file,
        }
    }

    /// For the guest's shell, in which 3 and 4 are pipes to the ports for output and errors.
    pub fn redirections(self) -> String {
        let input = match (self.is_interactive, self.has_input_file) {
            (true, _) => "<&0",
            (_, true) => "</.retake/input",
            _ => "</.retake/in",
        };
        let output = if io::stdout().is_terminal() { ">\"$port\"0" } else { ">&3" };
        let errors = match self.is_merged {
            true => "2>&1",
            false if io::stderr().is_terminal() => "2>\"$port\"1",
            false => "2>&4",
        };
        format!("{input} {output} {errors} 3>&- 4>&-")
    }

    pub fn connect(self, session: &mut Session) -> io::Result<Streams> {
        let (handle, reader_left) = (session.handle(), Arc::new(AtomicBool::new(false)));
        let sink = |stream: BorrowedFd| {
            let (mut file, handle, reader_left) = (duplicate(stream)?, handle.clone(), reader_left.clone());
            io::Result::Ok(CharDevice::output_only(Tap(move |bytes: &[u8]| {
                file.write(bytes).inspect_err(|error| {
                    if !matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) {
                        reader_left.store(error.kind() == io::ErrorKind::BrokenPipe, Ordering::SeqCst);
                        handle.quit();
                    }
                })
            })))
        };
        let mode = ConsoleMode { input: true, escapes: false, signals: false };
        let terminal = self.is_interactive.then(|| Console::open(mode, || ())).transpose()?;
        let output =
            terminal.as_ref().map_or_else(|| sink(io::stdout().as_fd()), |terminal| Ok(terminal.guest.clone()))?;
        let devices = [output, sink(io::stderr().as_fd())?];
        session.connect_serial(OUTPUT_PORT, devices[0].clone());
        session.connect_serial(ERROR_PORT, devices[1].clone());
        if terminal.is_none() && !self.has_input_file {
            let (receipts, received) = mpsc::channel();
            let port = CharDevice::output_only(Tap(move |bytes: &[u8]| {
                receipts.send(bytes.len()).map(|()| bytes.len()).map_err(io::Error::other)
            }));
            session.connect_serial(INPUT_PORT, port.clone());
            let source = duplicate(io::stdin().as_fd())?;
            thread::Builder::new().name("input".into()).spawn(move || feed(source, &port.input, &received))?;
        }
        Ok(Streams { devices, reader_left, _terminal: terminal })
    }
}

pub struct Streams {
    devices: [CharDevice; 2],
    reader_left: Arc<AtomicBool>,
    _terminal: Option<Console>,
}

impl Streams {
    /// Waits until all output is taken, and says whether a reader left before that.
    pub fn finish(self) -> io::Result<bool> {
        self.devices.iter().try_for_each(|device| device.output.drain())?;
        Ok(self.reader_left.load(Ordering::SeqCst))
    }
}

fn feed(mut source: File, port: &Inbox, receipts: &mpsc::Receiver<usize>) {
    let (mut buffer, mut unread) = ([0; LINE_BYTES], 0);
    loop {
        while unread >= UNREAD_BYTES {
            let Ok(count) = receipts.recv() else { return };
            unread = unread.saturating_sub(count);
        }
        let count = match source.read(&mut buffer) {
            Err(error) if retake_host::should_retry(&error) => continue,
            read => read.unwrap_or(0),
        };
        let escaped = |&byte: &u8| byte.is_ascii_control().then_some(LITERAL_NEXT).into_iter().chain([byte]);
        port.push(&buffer[..count].iter().flat_map(escaped).chain([END_OF_LINE]).collect::<Vec<_>>());
        unread += count;
        // The empty line has told the guest.
        if count == 0 {
            return;
        }
    }
}
