//! The open views. A view is only a position; its replay process comes and goes as it is needed.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use serde_json::json;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::child::{Child, QMP_OPTION, Workplace};
use crate::error::{Code, Error, Result};
use crate::qmp::Qmp;
use crate::records::Record;
use crate::{App, lock};

/// One more closes the one that was used least lately.
const MAX_VIEWS: usize = 1000;
const SLEEP_AFTER: Duration = Duration::from_secs(600);
const CLOSE_AFTER: Duration = Duration::from_secs(24 * 3600);
/// For checkpoints, unless the environment names another. Several views share the host.
const MEMORY_BUDGET: &str = "--memory-budget=1G";

pub struct Views {
    all: Mutex<HashMap<i64, Arc<View>>>,
    next_id: AtomicI64,
    slots: Arc<Semaphore>,
}

pub struct View {
    pub scenario_id: i64,
    pub record: Record,
    used: Mutex<Instant>,
    /// Is held for the length of a request.
    state: Arc<tokio::sync::Mutex<State>>,
    /// A second connection, since the first is busy when there is something to cancel.
    canceller: Mutex<Option<Qmp>>,
}

struct State {
    step: u64,
    replay: Option<Replay>,
}

struct Replay {
    child: Child,
    qmp: Qmp,
    _slot: OwnedSemaphorePermit,
}

impl Views {
    pub fn new(awake: usize) -> Self {
        // Ids go on from the time, so that none from before a restart names another client's view.
        let first_id = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
        Self { all: Mutex::default(), next_id: first_id.into(), slots: Arc::new(Semaphore::new(awake)) }
    }

    pub fn open(&self, scenario_id: i64, record: Record) -> (i64, Arc<View>) {
        let state = Arc::new(State { step: record.first_step as u64, replay: None }.into());
        let view = View { scenario_id, record, used: Instant::now().into(), state, canceller: Mutex::default() };
        let (id, view, mut all) = (self.next_id.fetch_add(1, Ordering::Relaxed), Arc::new(view), lock(&self.all));
        let oldest = all.iter().min_by_key(|(_, view)| view.used()).map(|(&id, _)| id);
        oldest.filter(|_| all.len() >= MAX_VIEWS).and_then(|id| all.remove(&id));
        all.insert(id, view.clone());
        (id, view)
    }

    pub fn get(&self, id: i64) -> Result<Arc<View>> {
        lock(&self.all).get(&id).cloned().ok_or_else(|| Code::NotFound.at("id", format!("there is no view {id}")))
    }

    pub async fn close(&self, id: i64) {
        let Some(view) = lock(&self.all).remove(&id) else { return };
        view.cancel().await;
        if let Some(mut replay) = view.state.lock().await.replay.take() {
            replay.child.kill().await;
        }
    }

    pub async fn close_those_of(&self, scenario_id: i64) {
        for (id, _) in self.by_age().into_iter().filter(|(_, view)| view.scenario_id == scenario_id) {
            self.close(id).await;
        }
    }

    /// Has the idle ones open the record anew.
    pub fn restart_those_of(&self, scenario_id: i64) {
        for (_, view) in self.by_age().iter().filter(|(_, view)| view.scenario_id == scenario_id) {
            view.try_to_sleep();
        }
    }

    /// The one that was used least lately comes first.
    fn by_age(&self) -> Vec<(i64, Arc<View>)> {
        let mut views: Vec<_> = lock(&self.all).iter().map(|(&id, view)| (id, view.clone())).collect();
        views.sort_by_cached_key(|(_, view)| view.used());
        views
    }

    /// Puts idle views to sleep, and closes forgotten ones. It never returns.
    pub async fn tend(&self) {
        loop {
            tokio::time::sleep(SLEEP_AFTER / 10).await;
            for (id, view) in self.by_age() {
                if view.used().elapsed() > CLOSE_AFTER {
                    self.close(id).await;
                } else if view.used().elapsed() > SLEEP_AFTER {
                    view.try_to_sleep();
                }
            }
        }
    }

    async fn take_slot(&self) -> Result<OwnedSemaphorePermit> {
        loop {
            if self.slots.available_permits() == 0 {
                self.by_age().iter().any(|(_, view)| view.try_to_sleep());
            }
            if let Ok(slot) = timeout(Duration::from_millis(50), self.slots.clone().acquire_owned()).await {
                return slot.map_err(Error::internal);
            }
        }
    }
}

impl View {
    fn used(&self) -> Instant {
        *lock(&self.used)
    }

    /// Says whether it has given up a process.
    fn try_to_sleep(&self) -> bool {
        let Ok(mut state) = self.state.try_lock() else { return false };
        lock(&self.canceller).take();
        state.replay.take().is_some()
    }

    pub async fn cancel(&self) {
        let Some(qmp) = lock(&self.canceller).clone() else { return };
        let _ = qmp.call("stop", json!({})).await;
    }

    /// Gives `work` the replay, at `step` or else where the view was. Once the work has begun it is finished, whether or
    /// not the client still waits, so the position is always known.
    pub async fn with<T: Send + 'static, F: Future<Output = Result<T>> + Send>(
        self: Arc<Self>,
        app: App,
        step: Option<u64>,
        work: impl FnOnce(Qmp, Arc<Workplace>) -> F + Send + 'static,
    ) -> Result<T> {
        let (first, last) = (self.record.first_step as u64, self.record.last_step as u64);
        if let Some(step) = step.filter(|step| !(first..=last).contains(step)) {
            return Err(Code::Invalid.at("step", format!("{step} is outside the recording, from {first} to {last}")));
        }
        let mut state = self.state.clone().lock_owned().await;
        *lock(&self.used) = Instant::now();
        let whole = async move {
            state.replay.take_if(|replay| replay.child.has_ended());
            let step = step.or(state.replay.is_none().then_some(state.step));
            let replay = match &mut state.replay {
                Some(replay) => replay,
                none => none.insert(self.wake(&app).await?),
            };
            let (qmp, place) = (replay.qmp.clone(), replay.child.place.clone());
            let arrival = match step {
                Some(step) => qmp.call("retake-seek", json!({"step": step})).await.map(drop),
                None => Ok(()),
            };
            let answer = match arrival {
                Ok(()) => work(qmp.clone(), place).await,
                Err(error) => Err(error),
            };
            let position = qmp.call("query-replay", json!({})).await;
            state.step = position.ok().and_then(|position| position["icount"].as_u64()).unwrap_or(state.step);
            *lock(&self.used) = Instant::now();
            answer
        };
        tokio::spawn(whole).await?
    }

    async fn wake(&self, app: &App) -> Result<Replay> {
        let slot = app.views.take_slot().await?;
        let budget = std::env::var_os("RETAKE_MEMORY_BUDGET").is_none().then_some(MEMORY_BUDGET);
        let options = ["--paused", QMP_OPTION].into_iter().chain(budget).map(String::from).collect::<Vec<_>>();
        let mut child = Child::start(app, self.record.command("replay", options)).await?;
        let (qmp, canceller) = (child.connect().await?, child.connect().await?);
        *lock(&self.canceller) = Some(canceller);
        Ok(Replay { child, qmp, _slot: slot })
    }
}
