//! The Project Manager: an HTTP server that keeps VMs, files, scenarios and records, and runs tasks on them.
//!
//! It runs no guest and parses no recording or image. All that is done by child processes of the `retake` program.

mod access;
mod child;
mod database;
mod error;
mod files;
mod http;
mod live_snapshots;
mod qmp;
mod records;
mod scenarios;
mod sessions;
mod store;
mod tasks;
mod views;
mod vms;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Semaphore;
pub use tokio_util::sync::CancellationToken;

pub use crate::access::Credentials;
use crate::access::{Access, Account};
use crate::child::Spawner;
pub use crate::error::Error;
use crate::error::Result;
use crate::http::Listener;
use crate::sessions::Sessions;
use crate::store::Store;
use crate::tasks::Tasks;
use crate::views::Views;

/// Each replay task uses several cores.
const REPLAY_TASKS_AT_ONCE: usize = 2;
const QUESTIONS_AT_ONCE: usize = 16;

pub struct Config {
    /// The `retake` program, which runs the machines.
    pub program: PathBuf,
    pub data: PathBuf,
    pub host: String,
    pub port: u16,
    /// The names that clients may call the server by, besides `host`, `localhost` and addresses.
    pub host_names: Vec<String>,
    /// Without any, those in the database hold, which are made at the first start.
    pub credentials: Option<Credentials>,
    pub reset_password: bool,
    pub tls: Option<TlsFiles>,
    pub limits: Limits,
    /// Stops the server in order.
    pub stop: CancellationToken,
    /// Takes a line for whoever runs the server.
    pub tell: fn(&str),
}

/// Both are PEM files.
pub struct TlsFiles {
    pub certificates: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// How many VMs run at once. The rest are queued.
    pub machines: usize,
    /// How many views are awake at once.
    pub views: usize,
    pub upload_bytes: u64,
}

/// What all requests share.
struct Server {
    store: Store,
    access: Access,
    spawner: Spawner,
    sessions: Sessions,
    tasks: Tasks,
    views: Views,
    replay_slots: Semaphore,
    question_slots: Arc<Semaphore>,
    limits: Limits,
    stopping: CancellationToken,
    tell: fn(&str),
}

type App = Arc<Server>;

/// Serves until it is stopped. `announce` is given the URL once the server listens, with the credentials in
/// it if they have just been made.
pub fn serve(config: Config, announce: impl FnOnce(&str)) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let outcome = runtime.block_on(run(config, announce));
    runtime.shutdown_timeout(Duration::from_secs(5));
    outcome
}

async fn run(config: Config, announce: impl FnOnce(&str)) -> Result<()> {
    let listener = Listener::bind(&config).await?;
    let store = Store::open(&config.data)?;
    store.change(|database| sessions::fail_interrupted(database).and_then(|()| tasks::fail_interrupted(database)))?;
    let (account, made) = Account::establish(&config, &store)?;
    let app = Arc::new(Server {
        access: Access::new(account, &config, listener.address().port()),
        spawner: Spawner::start(config.program)?,
        store,
        sessions: Sessions::new(config.limits.machines),
        tasks: Tasks::default(),
        views: Views::new(config.limits.views),
        replay_slots: Semaphore::new(REPLAY_TASKS_AT_ONCE),
        question_slots: Arc::new(Semaphore::new(QUESTIONS_AT_ONCE)),
        limits: config.limits,
        stopping: config.stop,
        tell: config.tell,
    });
    // A bare router would be built anew for each connection.
    let service = http::router(&app).into_make_service();
    announce(&listener.url(made.as_ref()));
    tokio::select! {
        served = axum::serve(listener, service).into_future() => served?,
        () = app.views.tend() => {}
        () = app.stopping.cancelled() => {}
    }
    app.sessions.all_ended().await;
    app.tasks.all_finished().await;
    Ok(())
}

/// A request that has panicked must not take later ones with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

/// So many random bytes, in hexadecimal.
fn random_word(bytes: usize) -> Result<String> {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).map_err(|error| Error::internal(format!("no random numbers: {error}")))?;
    Ok(hex(&random))
}
