//! A session from the queue to its end.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::ChildStdin;
use tokio::sync::{Mutex, MutexGuard, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::console::{self, Console};
use super::{Session, SessionStatus, desk, record};
use crate::App;
use crate::child::{Child, Launch, QMP_OPTION, Workplace};
use crate::error::Result;
use crate::http::Name;
use crate::live_snapshots::LiveSnapshot;
use crate::qmp::{Qmp, as_conflict};
use crate::store::{FILES, LIVE_SNAPSHOTS};

/// How long a machine gets to stop by itself.
const LAST_WORDS: Duration = Duration::from_secs(20);

pub struct Plan {
    pub options: Vec<String>,
    pub live_snapshot: Option<Name>,
}

/// A child that takes commands.
pub struct Machine {
    pub qmp: Qmp,
    pub place: Arc<Workplace>,
    pub(super) has_screen: bool,
    pub(super) keyboard: Mutex<Option<ChildStdin>>,
}

impl Machine {
    /// A command without an answer, and with nothing in it that the client could have got wrong.
    pub async fn order(&self, command: &str, arguments: Value) -> Result<()> {
        self.qmp.call(command, arguments).await.map(drop).map_err(as_conflict)
    }
}

#[derive(Clone)]
enum Phase {
    Waiting,
    Running(Arc<Machine>),
    /// The process is gone, for this reason if it has failed.
    Ended(Option<String>),
}

/// The folder of the record that was started by hand, if one is running.
pub type Turn<'a> = MutexGuard<'a, Option<TempDir>>;

/// A session that has not ended.
pub struct Live {
    pub id: i64,
    pub snapshot_id: i64,
    pub(super) stop: CancellationToken,
    pub(super) console: watch::Sender<Console>,
    /// Is held by whoever saves, loads or records, so that a stop waits for them.
    pub(super) turn: Mutex<Option<TempDir>>,
    phase: watch::Sender<Phase>,
}

impl Live {
    /// Waits until it runs, or has ended.
    pub(super) async fn machine(&self) -> Option<Arc<Machine>> {
        match &*self.phase.subscribe().wait_for(|phase| !matches!(phase, Phase::Waiting)).await.ok()? {
            Phase::Running(machine) => Some(machine.clone()),
            _ => None,
        }
    }

    /// Waits for the end of the process, and tells why it has failed, if it has.
    pub(super) async fn ended(&self) -> Option<String> {
        match &*self.phase.subscribe().wait_for(|phase| matches!(phase, Phase::Ended(_))).await.ok()? {
            Phase::Ended(reason) => reason.clone(),
            _ => None,
        }
    }

    /// Takes the turn, for work that cannot be done during a record.
    pub async fn idle(&self, app: &App) -> Result<Turn<'_>> {
        super::get(app, self.id)?.refuse_if_recording()?;
        let turn = self.turn.lock().await;
        super::get(app, self.id)?.refuse_if_recording().map(|()| turn)
    }
}

/// Keeps a session in the server's list.
pub(super) struct Listed {
    app: App,
    session: Arc<Live>,
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.app.sessions.all.send_modify(|all| drop(all.remove(&self.session.id)));
    }
}

/// A child, and the task that reads its console.
type Process = (Child, JoinHandle<()>);

impl Listed {
    pub fn new(app: &App, row: &Session) -> Self {
        let session = Arc::new(Live {
            id: row.id,
            snapshot_id: row.snapshot_id,
            stop: app.stopping.child_token(),
            console: watch::Sender::default(),
            turn: Mutex::default(),
            phase: watch::Sender::new(Phase::Waiting),
        });
        app.sessions.all.send_modify(|all| drop(all.insert(row.id, session.clone())));
        Self { app: app.clone(), session }
    }

    pub async fn run(self, plan: Plan) {
        let (app, session) = (&self.app, &self.session);
        let (slot, mut process) = (session.stop.run_until_cancelled(app.sessions.slots.acquire()).await, None);
        let outcome = match session.stop.run_until_cancelled(self.start(plan, &mut process)).await {
            Some(Ok(machine)) => self.attend(machine, &mut process).await,
            Some(Err(error)) => Err(error),
            None => Ok(()),
        };
        if let Some((child, reader)) = &mut process {
            child.kill().await;
            let _ = reader.await;
        }
        drop(slot);
        if let Err(error) = self.conclude(outcome.err().map(|error| error.message)).await {
            (app.tell)(&format!("cannot note the end of session {}: {error}", session.id));
        }
    }

    fn note(&self, status: SessionStatus, has_screen: bool) -> Result<()> {
        let update = "UPDATE sessions SET status = ?, has_screen = ? WHERE id = ?";
        self.app
            .store
            .change(|database| Ok(database.execute(update, (status, has_screen, self.session.id)).map(drop)?))
    }

    async fn start(&self, plan: Plan, process: &mut Option<Process>) -> Result<Arc<Machine>> {
        self.note(SessionStatus::Starting, false)?;
        let own = ["run", "--paused", "--discard-writes", QMP_OPTION, desk::VNC_OPTION].map(String::from);
        let (arguments, reads) =
            (own.into_iter().chain(plan.options).collect(), vec![FILES.into(), LIVE_SNAPSHOTS.into()]);
        let mut child =
            Child::start(&self.app, Launch { arguments, reads, is_heard: true, ..Launch::default() }).await?;
        let reader = tokio::spawn(console::follow(child.take_output()?, self.session.console.clone()));
        let (child, _) = process.insert((child, reader));
        let qmp = child.connect().await?;
        let has_screen = match qmp.call("query-vnc", json!({})).await {
            Ok(server) => server["enabled"] == true,
            Err(error) => return child.finish().await.and(Err(error)),
        };
        let keyboard = Mutex::new(child.take_input());
        let machine = Arc::new(Machine { qmp, place: child.place.clone(), has_screen, keyboard });
        if let Some(name) = plan.live_snapshot {
            LiveSnapshot::load(&self.app, &self.session, &machine, "live_snapshot", &name).await?;
        }
        machine.order("cont", json!({})).await?;
        self.note(SessionStatus::Running, has_screen).map(|()| machine)
    }

    async fn attend(&self, machine: Arc<Machine>, process: &mut Option<Process>) -> Result<()> {
        let (session, Some((child, _))) = (&self.session, process) else { return Ok(()) };
        session.phase.send_replace(Phase::Running(machine.clone()));
        let quit = async {
            let _turn = session.turn.lock().await;
            let _ = machine.order("quit", json!({})).await;
            std::future::pending::<()>().await;
        };
        let patience = async {
            session.stop.cancelled().await;
            let _ = timeout(LAST_WORDS, quit).await;
        };
        tokio::select! {
            () = child.ended() => {}
            () = patience => child.kill().await,
        }
        child.finish().await
    }

    async fn conclude(&self, fail_reason: Option<String>) -> Result<()> {
        let (app, session) = (&self.app, &self.session);
        let status = if fail_reason.is_some() { SessionStatus::Failed } else { SessionStatus::Stopped };
        // Those who learn of the end look up its reason.
        let noted = app.store.change(|database| {
            let update = "UPDATE sessions SET fail_reason = ? WHERE id = ?";
            Ok(database.execute(update, (&fail_reason, session.id))?)
        });
        session.phase.send_replace(Phase::Ended(fail_reason));
        let mut turn = session.turn.lock().await;
        // A machine that ends in order completes its record.
        let kept = match turn.take().filter(|_| status == SessionStatus::Stopped) {
            Some(draft) => record::keep(app, session.id, draft).await.map(drop),
            None => Ok(()),
        };
        app.store.change(|database| {
            session.console.borrow().store(database, session.id)?;
            let update = "UPDATE sessions SET status = ?, recording = 0, ended = unixepoch() WHERE id = ?";
            Ok(database.execute(update, (status, session.id))?)
        })?;
        noted.and(kept)
    }
}
