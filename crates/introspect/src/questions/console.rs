//! What the serial ports sent, and when.

use std::ops::ControlFlow::Continue;

use retake_machine::Step;
use retake_timeline::Stretch;
use serde::Serialize;

use super::{Flow, Questions, Result, proceed};
use crate::Text;

const MAX_LINE_BYTES: usize = 256;

/// It ends after a line feed, when it is full, or when another port sends. So lines never overlap in time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ConsoleLine {
    pub step: Step,
    pub port: u8,
    pub text: Text,
    /// For each byte, the steps from `step` to the one that sends it.
    pub delays: Vec<u64>,
}

impl Questions<'_> {
    pub fn console(&mut self, ports: &[u8], mut take: impl FnMut(ConsoleLine) -> Flow) -> Result {
        let mut open: Option<ConsoleLine> = None;
        let mut add = |step: Step, port, byte| {
            open.take_if(|line| line.port != port).map_or(Continue(()), &mut take)?;
            let line = open.get_or_insert_with(|| ConsoleLine { step, port, text: Text::default(), delays: vec![] });
            line.text.0.push(byte);
            line.delays.push(step - line.step);
            open.take_if(|line| byte == b'\n' || line.delays.len() == MAX_LINE_BYTES).map_or(Continue(()), &mut take)
        };
        let listen = |stretch: &mut Stretch<_>| stretch.listen();
        self.survey.run(listen, &mut self.progress, &mut |(after, port, bytes)| {
            let mut wanted = bytes.into_iter().filter(|_| ports.contains(&port));
            wanted.try_for_each(|byte| add(Step(after.0.saturating_sub(1)), port, byte))
        })?;
        proceed(open.map_or(Continue(()), take))
    }
}
