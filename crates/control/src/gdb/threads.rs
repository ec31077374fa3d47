//! gdb's threads: the machine's processors, or the threads of the process in focus. Both are numbered from 0 here.
//! Packets have their ids instead.

use retake_machine::Machine;
use retake_timeline::{Error, Session};

use super::packet::{self, malformed};
use super::traps::Traps;
use super::{Reply, Server};
use crate::error::{Result, refuse};

impl Traps {
    fn threads(&self, machine: &Machine) -> Vec<usize> {
        self.focus.map_or_else(|| (0..machine.processor_count()).collect(), |focus| focus.threads(machine.position()))
    }

    pub fn id(&self, thread: usize) -> u64 {
        self.focus.map_or(thread as u64 + 1, |focus| focus.id(thread).into())
    }

    pub fn thread_on(&self, machine: &Machine, processor: usize) -> Option<usize> {
        self.focus.map_or(Some(processor), |focus| focus.thread_on(machine, processor))
    }

    /// The processor that holds a thread's own registers now.
    pub fn processor_of(&self, machine: &Machine, thread: usize) -> Option<usize> {
        self.focus.map_or(Some(thread), |focus| focus.processor_of(machine, thread))
    }

    /// The thread to name for a stop that none has caused.
    pub fn present_thread(&self, machine: &Machine) -> usize {
        let running = self.thread_on(machine, machine.current_processor());
        running.or_else(|| self.threads(machine).first().copied()).unwrap_or(0)
    }

    /// `thread`, unless it has ended or is yet to begin.
    pub fn living(&self, machine: &Machine, thread: usize) -> usize {
        if self.threads(machine).contains(&thread) { thread } else { self.present_thread(machine) }
    }

    /// Calls `look` with the processor that holds a thread's own registers, or did last.
    pub fn look_at<T>(
        &self,
        session: &mut Session,
        thread: usize,
        look: impl FnOnce(&Machine, usize) -> T,
    ) -> std::result::Result<T, Error> {
        match self.focus {
            Some(focus) => focus.look_at(session, thread, look),
            None => Ok(look(session.machine(), thread)),
        }
    }
}

impl Server<'_> {
    pub(super) fn look_at<T: Send + 'static>(
        &self,
        thread: usize,
        look: impl FnOnce(&Machine, usize) -> T + Send + 'static,
    ) -> Result<T> {
        let traps = self.traps.clone();
        Ok(self.call(move |session| traps.look_at(session, thread, look))??)
    }

    /// The processor that stands for a thread where only a processor will do.
    pub(super) fn processor(&self, thread: usize) -> Result<usize> {
        let traps = self.traps.clone();
        self.call(move |session| {
            traps.processor_of(session.machine(), thread).unwrap_or(session.machine().current_processor())
        })
    }

    fn threads(&self) -> Result<Vec<usize>> {
        let traps = self.traps.clone();
        self.call(move |session| traps.threads(session.machine()))
    }

    /// The thread that an id in a packet stands for. 0 and -1 name none.
    pub(super) fn thread(&self, id: &str) -> Result<Option<usize>> {
        let wanted = if id == "-1" { 0 } else { packet::number(id)? };
        if wanted == 0 {
            return Ok(None);
        }
        let found = self.threads()?.into_iter().find(|&thread| self.traps.id(thread) == wanted);
        if found.is_some() { Ok(found) } else { refuse("there is no such thread") }
    }

    pub(super) fn list_threads(&self) -> Result<Reply> {
        let ids: Vec<_> = self.threads()?.iter().map(|thread| format!("{:x}", self.traps.id(*thread))).collect();
        Ok(if ids.is_empty() { "l".into() } else { format!("m{}", ids.join(",")).into() })
    }

    pub(super) fn describe_thread(&self, id: &str) -> Result<Reply> {
        let (thread, focus) = (self.thread(id)?.ok_or_else(malformed)?, self.traps.focus);
        let text = self.call(move |session| {
            let machine = session.machine();
            let Some(focus) = focus else {
                return format!("CPU#{thread} [{}]", if machine.is_halted(thread) { "halted" } else { "running" });
            };
            let processor = focus.processor_of(machine, thread);
            processor.map_or("in the kernel".into(), |processor| format!("on CPU#{processor}"))
        })?;
        Ok(packet::hex(text).into())
    }

    pub(super) fn choose_thread(&mut self, text: &str) -> Result<Reply> {
        match text.split_at_checked(1) {
            Some(("g", id)) => self.general = self.thread(id)?.unwrap_or(self.selected),
            Some(("c", id)) => self.resumed = self.thread(id)?,
            _ => return Err(malformed()),
        }
        Ok("OK".into())
    }
}
