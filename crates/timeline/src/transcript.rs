//! What a replay has written to its serial ports up to a position, whichever way the session got there.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use retake_machine::{Output, Step};

use crate::{Error, Session, Stretch};

/// Each byte takes nine in memory.
const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct Transcript {
    /// All output before this position is known.
    reach: Step,
    /// For each port, its bytes and the position after each.
    ports: BTreeMap<u8, (Vec<u8>, Vec<Step>)>,
}

impl Session {
    /// All that a serial port has sent between the recording's start and the present position. History that no
    /// earlier call has covered is replayed on other machines.
    pub fn transcript(&mut self, port: u8) -> Result<&[u8], Error> {
        let rest = self.rest_of_history()?;
        let (position, known) = (self.position(), self.transcript.reach.max(*rest.source().history().start()));
        if known < position {
            let survey = rest.between(Some(known), Some(position))?;
            let Self { transcript, handle, .. } = self;
            let mut progress = |_, _| if handle.is_interrupted() { Break(()) } else { Continue(()) };
            let mut full = false;
            let listen = |stretch: &mut Stretch<_>| stretch.listen();
            let outcome = survey.run(listen, &mut progress, &mut |(step, port, sent)| {
                let (bytes, steps) = transcript.ports.entry(port).or_default();
                bytes.extend(sent);
                steps.resize(bytes.len(), step);
                full = bytes.len() > MAX_BYTES;
                if full { Break(()) } else { Continue(()) }
            });
            if let Err(error) = outcome {
                *transcript = Transcript::default();
                return Err(if full { Error::Refused("a serial port has sent over 64 MiB by here") } else { error });
            }
            transcript.reach = position;
        }
        let sent = self.transcript.ports.get(&port);
        Ok(sent.map_or(&[], |(bytes, steps)| &bytes[..steps.partition_point(|&step| step <= position)]))
    }
}

impl Stretch<'_, (Step, u8, Vec<u8>)> {
    /// Replays to its end, and emits what each serial port sends, with the position just after.
    pub fn listen(&mut self) -> Result<(), Error> {
        self.machine().stop_at_output(true);
        while self.advance(Step::MAX)? {
            let position = self.machine().position();
            for output in self.machine().take_output() {
                if let Output::Serial { port, bytes } = output {
                    self.emit((position, port, bytes));
                }
            }
        }
        Ok(())
    }
}
