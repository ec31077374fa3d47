//! The processes that run guests. None outlives the server, however that ends.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::UnixStream;
use tokio::process::{ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::App;
use crate::error::{Code, Error, Result};
use crate::qmp::Qmp;

pub const QMP_OPTION: &str = "--qmp=unix:qmp";
const QMP_SOCKET: &str = "qmp";
/// Of a child's output, which a guest has a say in.
const MAX_LINE_BYTES: u64 = 64 << 20;
const EXIT_USAGE: i32 = 2;

type Order = (Command, oneshot::Sender<io::Result<tokio::process::Child>>);

/// Linux signals a child when the thread that started it ends, so one thread starts them all, and lasts.
pub struct Spawner {
    program: PathBuf,
    orders: mpsc::Sender<Order>,
}

impl Spawner {
    pub fn start(program: PathBuf) -> Result<Self> {
        let ((orders, queue), runtime) = (mpsc::channel::<Order>(), tokio::runtime::Handle::current());
        std::thread::Builder::new().name("spawner".into()).spawn(move || {
            let _context = runtime.enter();
            queue.into_iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn())));
        })?;
        Ok(Self { program, orders })
    }
}

/// A child's working folder, which holds its sockets and all that it makes.
pub struct Workplace {
    folder: TempDir,
    handle: File,
}

impl Workplace {
    pub fn new(app: &App) -> Result<Arc<Self>> {
        let folder = app.store.work_folder()?;
        Ok(Arc::new(Self { handle: File::open(folder.path())?, folder }))
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// A new folder inside, and the child's name for `file` in it.
    pub fn draft(&self, file: &str) -> Result<(TempDir, String)> {
        let draft = tempfile::Builder::new().prefix("draft-").tempdir_in(self.path())?;
        let name = format!("{}/{file}", draft.path().file_name().unwrap_or_default().display());
        Ok((draft, name))
    }

    pub async fn connect(&self, socket: &str) -> io::Result<UnixStream> {
        // A socket's path has room for 107 bytes, and the data folder's may be longer.
        UnixStream::connect(format!("/proc/self/fd/{}/{socket}", self.handle.as_raw_fd())).await
    }
}

/// What to start.
#[derive(Default)]
pub struct Launch {
    pub arguments: Vec<String>,
    /// Folders of the store that it may write in, and that it may read.
    pub writes: Vec<String>,
    pub reads: Vec<String>,
    /// Otherwise its standard output is dropped.
    pub is_heard: bool,
}

/// It is killed when it is dropped.
pub struct Child {
    process: tokio::process::Child,
    last_message: Option<JoinHandle<String>>,
    pub place: Arc<Workplace>,
}

impl Child {
    pub async fn start(app: &App, launch: Launch) -> Result<Self> {
        let place = Workplace::new(app)?;
        let folders = |own: Option<&Path>, others: &[String]| {
            let others = others.iter().map(|folder| app.store.path(folder));
            std::env::join_paths(own.map(PathBuf::from).into_iter().chain(others)).map_err(Error::internal)
        };
        let mut command = Command::new(&app.spawner.program);
        command.args(launch.arguments).current_dir(place.path()).env_remove("RETAKE_CREDENTIALS");
        command.env("TMPDIR", place.path()).env("XDG_DATA_HOME", place.path());
        command.env("RETAKE_FOLDERS", folders(Some(place.path()), &launch.writes)?);
        command.env("RETAKE_READ_FOLDERS", folders(None, &launch.reads)?);
        let output = if launch.is_heard { Stdio::piped() } else { Stdio::null() };
        // In a group of its own, it is spared the terminal's Ctrl-C, so that the server can stop it in order.
        command.stdin(Stdio::piped()).stdout(output).stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
        tie_to_server(&mut command);
        let (reply, answer) = oneshot::channel();
        app.spawner.orders.send((command, reply)).map_err(Error::internal)?;
        let started = answer.await.map_err(Error::internal)?;
        let mut process = started.map_err(|error| Error::internal(format!("cannot start retake: {error}")))?;
        let last_message = process.stderr.take().map(|messages| tokio::spawn(last_message(messages)));
        Ok(Self { process, last_message, place })
    }

    pub fn take_input(&mut self) -> Option<ChildStdin> {
        self.process.stdin.take()
    }

    pub fn take_output(&mut self) -> Result<BufReader<ChildStdout>> {
        let output = self.process.stdout.take().ok_or_else(|| Error::internal("the child is not heard"))?;
        Ok(BufReader::with_capacity(64 << 10, output))
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Waits until it serves QMP. If it ends instead, it tells why.
    pub async fn connect(&mut self) -> Result<Qmp> {
        loop {
            if let Ok(stream) = self.place.connect(QMP_SOCKET).await
                && let Ok(qmp) = Qmp::greet(stream).await
            {
                return Ok(qmp);
            }
            if self.has_ended() {
                return self.finish().await.and(Err(Code::Conflict.because("the machine ended at once")));
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Waits for its end, which [`Self::finish`] then judges.
    pub async fn ended(&mut self) {
        let _ = self.process.wait().await;
    }

    pub async fn kill(&mut self) {
        let _ = self.process.kill().await;
    }

    pub async fn finish(&mut self) -> Result<()> {
        let status = self.process.wait().await?;
        if let Some(signal) = status.signal() {
            return Err(Code::Conflict.because(format!("the machine was killed by signal {signal}")));
        }
        let message = match self.last_message.take() {
            _ if status.success() => return Ok(()),
            Some(message) => message.await?,
            None => status.to_string(),
        };
        Err(if status.code() == Some(EXIT_USAGE) { Code::Invalid } else { Code::Conflict }.because(message))
    }
}

fn tie_to_server(command: &mut Command) {
    let server = std::process::id();
    let tie = move || {
        // SAFETY: this request takes one number, and touches no memory.
        let failed = unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) } != 0;
        // The server may have died before that.
        if failed || std::os::unix::process::parent_id() != server { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    };
    // SAFETY: between fork and exec, the closure only makes system calls.
    unsafe { command.pre_exec(tie) };
}

async fn last_message(messages: ChildStderr) -> String {
    let (mut messages, mut last) = (BufReader::new(messages), Vec::new());
    while let Ok(Some(line)) = read_line(&mut messages).await {
        last = line;
    }
    String::from_utf8_lossy(&last).trim().trim_start_matches("retake: ").into()
}

/// The next line with its end. One that the stream cuts short is dropped.
pub async fn read_line(stream: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    if stream.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await? as u64 == MAX_LINE_BYTES {
        return Err(io::Error::other("a line of the machine's answer has more than 64 MiB"));
    }
    Ok(Some(line).filter(|line| line.ends_with(b"\n")))
}
