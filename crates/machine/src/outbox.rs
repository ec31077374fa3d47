//! Output that waits for the host to take it.

use std::collections::BTreeSet;

use crate::Output;

/// So many serial bytes make a run return.
const SERIAL_BYTES: usize = 64 << 10;
/// So many outputs make a run return.
const OUTPUTS: usize = 64;
const WARNINGS: usize = 64;

#[derive(Default)]
pub struct Outbox {
    outputs: Vec<Output>,
    serial_bytes: usize,
    full: bool,
    /// Any output makes a run return.
    pub eager: bool,
    warned: BTreeSet<String>,
}

impl Outbox {
    /// Each warning is given once.
    pub fn push(&mut self, output: Output) {
        if let Output::Warning(text) = &output
            && (self.warned.len() >= WARNINGS || !self.warned.insert(text.clone()))
        {
            return;
        }
        self.full |= self.eager || matches!(output, Output::Reset { .. }) || self.outputs.len() + 1 == OUTPUTS;
        self.outputs.push(output);
    }

    pub fn push_serial(&mut self, port: u8, byte: u8) {
        match self.outputs.last_mut() {
            Some(Output::Serial { port: last, bytes }) if *last == port => bytes.push(byte),
            _ => self.push(Output::Serial { port, bytes: vec![byte] }),
        }
        self.serial_bytes += 1;
        self.full |= self.eager || self.serial_bytes == SERIAL_BYTES;
    }

    /// Makes the run return, after a step that took the host long.
    pub fn end_run(&mut self) {
        self.full = true;
    }

    /// Whether it has filled up since the last call.
    #[inline]
    pub fn newly_full(&mut self) -> bool {
        std::mem::take(&mut self.full)
    }

    pub fn take(&mut self) -> Vec<Output> {
        (self.serial_bytes, self.full) = (0, false);
        std::mem::take(&mut self.outputs)
    }
}
