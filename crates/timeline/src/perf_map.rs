//! The file from which Linux's `perf` takes names for generated code.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use retake_machine::Machine;

#[derive(Clone, Debug)]
pub struct PerfMap(Arc<File>);

impl PerfMap {
    /// Makes the file where `perf` looks for it. Others can write to that folder, so one that exists is not used.
    pub fn create() -> io::Result<Self> {
        File::create_new(format!("/tmp/perf-{}.map", std::process::id())).map(|file| Self(Arc::new(file)))
    }

    /// Names each trace by the guest's address.
    pub(crate) fn write(&self, machine: &Machine) -> io::Result<()> {
        let mut file = BufWriter::new(&*self.0);
        for trace in machine.traces() {
            writeln!(file, "{:x} {:x} guest:{:x}", trace.host_address, trace.bytes, trace.pc)?;
        }
        file.flush()
    }
}
