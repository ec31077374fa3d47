//! The Ethernet frames that reached the network cards and that left them, and the pcap format.

use std::io::{self, Write};

use retake_machine::{Input, Output, Step};
use retake_timeline::Stretch;
use serde::Serialize;

use super::{Flow, Questions, Result};
use crate::HexBytes;

const PCAP_NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// 2.4, as two halves.
const PCAP_VERSION: u32 = 0x0004_0002;
const SNAPSHOT_LENGTH: usize = 256 << 10;
const LINKTYPE_ETHERNET: u32 = 1;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Packet {
    pub step: Step,
    /// The guest's time since power-on.
    pub nanoseconds: u64,
    pub card: u8,
    /// By the guest. Otherwise it was received.
    pub sent: bool,
    pub data: HexBytes,
}

impl Questions<'_> {
    pub fn packets(&mut self, mut take: impl FnMut(Packet) -> Flow) -> Result {
        let source = self.survey.source();
        if source.description().network_cards.is_empty() {
            return Ok(());
        }
        let work = |stretch: &mut Stretch<Packet>| {
            stretch.machine().stop_at_output(true);
            for entry in source.inputs(stretch.machine().position()) {
                match entry? {
                    (step, _) if step >= stretch.end() => break,
                    (step, Input::Frame { card, bytes }) => {
                        sent_until(stretch, step)?;
                        let nanoseconds = stretch.machine().time().as_nanos();
                        stretch.emit(Packet { step, nanoseconds, card, sent: false, data: HexBytes(bytes) });
                    }
                    _ => {}
                }
            }
            sent_until(stretch, Step::MAX)
        };
        self.survey.run(work, &mut self.progress, &mut take)
    }
}

fn sent_until(stretch: &mut Stretch<Packet>, until: Step) -> Result {
    while stretch.machine().position() < until && stretch.advance(until)? {
        let machine = stretch.machine();
        let (step, nanoseconds) = (Step(machine.position().0.saturating_sub(1)), machine.time().as_nanos());
        for output in machine.take_output() {
            if let Output::Frame { card, bytes } = output {
                stretch.emit(Packet { step, nanoseconds, card, sent: true, data: HexBytes(bytes) });
            }
        }
    }
    Ok(())
}

fn write_words(file: &mut impl Write, words: &[u32]) -> io::Result<()> {
    words.iter().try_for_each(|word| file.write_all(&word.to_le_bytes()))
}

impl Packet {
    /// What a pcap file starts with.
    pub fn write_pcap_header(file: &mut impl Write) -> io::Result<()> {
        write_words(file, &[PCAP_NANOSECOND_MAGIC, PCAP_VERSION, 0, 0, SNAPSHOT_LENGTH as u32, LINKTYPE_ETHERNET])
    }

    pub fn write_pcap(&self, file: &mut impl Write) -> io::Result<()> {
        let (frame, time) = (&self.data.0, [self.nanoseconds / NANOS_PER_SECOND, self.nanoseconds % NANOS_PER_SECOND]);
        let kept = &frame[..frame.len().min(SNAPSHOT_LENGTH)];
        write_words(file, &[time[0] as u32, time[1] as u32, kept.len() as u32, frame.len() as u32])?;
        file.write_all(kept)
    }
}
